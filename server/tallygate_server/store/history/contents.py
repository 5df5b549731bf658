"""What history keeps of each report. docs/retention.md and docs/privacy.md say the same."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import sqlalchemy as sa

from tallygate_server.store.reports import REPORTS, apps
from tallygate_server.store.reports.engine.figures import Figure, count_having, total
from tallygate_server.store.reports.engine.report import Report

# In every sheet, to tell how many records came after a snapshot was taken.
RECORDS = total("records")

Grouping = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Contents:
    report: Report
    # Each is a dimension, or several with commas. None may be an id.
    by: tuple[str, ...]
    # The figures that add up over days and groups.
    sums: tuple[str, ...] = ()
    # Figures that are one sum over another.
    shares: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    # Sums that the report does not show, but that a share needs.
    parts: tuple[Figure, ...] = ()

    @cached_property
    def report_with_every_sum(self) -> Report:
        return replace(self.report, figures=(*self.report.figures, *self.parts, RECORDS))

    @cached_property
    def sum_figures(self) -> tuple[Figure, ...]:
        shown = (each for each in self.report.figures if each.name in self.sums)
        return (*shown, *self.parts, RECORDS)

    @cached_property
    def snapshot_figures(self) -> tuple[Figure, ...]:
        """Those that neither are sums nor follow from sums."""
        known = (*self.sums, *self.shares)
        return tuple(each for each in self.report.figures if each.name not in known)

    @cached_property
    def groupings(self) -> tuple[Grouping, ...]:
        always = self.report.always_by
        return (always, *((*always, *names.split(",")) for names in self.by))

    def grouping_with(self, fields: Collection[str]) -> Grouping | None:
        return next((each for each in self.groupings if set(each).issuperset(fields)), None)


_OF_ANALYTICS = ("app_version", "platform", "module")
_OF_APPS = ("app_version", "os", "name")
_OF_INSTALLS = ("version", "os")

CONTENTS = {
    each.report: each
    for each in (
        Contents(REPORTS["active-users"], (*_OF_ANALYTICS, "event_name")),
        Contents(REPORTS["modules"], _OF_ANALYTICS, ("events",)),
        Contents(REPORTS["errors"], _OF_ANALYTICS, ("events",)),
        Contents(
            REPORTS["loop-stages"],
            _OF_ANALYTICS,
            ("events",),
            {"failure_share": ("failures", "events")},
            (count_having("failures", "outcome", "failed"),),
        ),
        Contents(apps.ACTIVE_USERS, _OF_APPS),
        Contents(REPORTS["events"], _OF_APPS, ("events",)),
        Contents(apps.ERRORS, _OF_APPS, ("events",)),
        Contents(
            REPORTS["installs"],
            _OF_INSTALLS,
            ("attempts", "completed", "failed"),
            {"success_rate": ("completed", "attempts")},
        ),
        Contents(REPORTS["install-failures"], _OF_INSTALLS, ("installs",)),
        Contents(REPORTS["install-events"], (*_OF_INSTALLS, "name"), ("events",)),
        Contents(REPORTS["adoption"], ("sdk", "version", "os", "sdk,version"), ("pings",)),
        Contents(REPORTS["synthetic"], _OF_INSTALLS, ("pings",)),
    )
}


def of_table(table: sa.Table) -> list[Contents]:
    """The first of them counts every record."""
    return [each for each in CONTENTS.values() if each.report.source.table is table]
