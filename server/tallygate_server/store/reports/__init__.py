"""Every report, by name. docs/reports.md defines their figures."""

from tallygate_server.store.reports import (
    analytics,
    apps,
    ingest,
    installs,
    pings,
    properties,
    releases,
)
from tallygate_server.store.reports.engine.report import Report

REPORTS: dict[str, Report] = {
    report.name: report
    for module in (analytics, apps, properties, releases, installs, pings, ingest)
    for report in module.REPORTS
}
# The sources whose tables have rollups, which the core keeps up to date.
ROLLED_UP = (analytics.EVENTS, apps.EVENTS)
