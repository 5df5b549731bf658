"""Every report, by name. docs/reports.md defines their figures."""

from tallygate_server.store.reports import analytics, ingest, installs, pings

REPORTS = {
    report.name: report
    for module in (analytics, installs, pings, ingest)
    for report in module.REPORTS
}
