"""What the core has to show for one app, or for the contracts: reports, and days with records."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

from tallygate.v1 import report_pb2, source_pb2
from tallygate_server.dashboard.conditions import PROPERTY


@dataclass(frozen=True)
class Coverage:
    """See `Source` in source.proto. With no records, every day is `date.max`."""

    first_day: date = date.min
    covered_since: date = date.min
    kept_since: date = date.min


class Catalogue:
    def __init__(
        self, listed: report_pb2.ListReportsResponse, held: source_pb2.ListSourcesResponse, app: str
    ) -> None:
        self.spooled_records = held.spooled_records
        self._sources = {source.name: source for source in held.sources}
        self._read_by = {
            report: source
            for source in held.sources
            if bool(source.app) == bool(app) or source.name == "counts"
            for report in source.reports
        }
        self.reports = {
            report.name: next((v for v in report.variants if app and "app" in v.needs), report)
            for report in listed.reports
            if report.name in self._read_by
        }

    def has_any(self, sources: Iterable[str]) -> bool:
        return any(self._sources[name].first_day for name in sources if name in self._sources)

    def has_records(self, report: str) -> bool:
        return report in self._read_by and bool(self._read_by[report].first_day)

    def coverage(self, report: str) -> Coverage:
        source = self._read_by[report]
        days = source.first_day, source.covered_since, source.kept_since
        return Coverage(*(date.fromisoformat(day) if day else date.max for day in days))

    def takes(self, report: str, name: str) -> bool:
        """Whether the report can filter by this field."""
        described = self.reports[report]
        is_property = name.startswith(PROPERTY) and described.takes_properties
        return is_property or name in described.filters
