"""Runs the reports of one page view, each with those of the filters that it takes."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from tallygate.v1 import report_pb2
from tallygate_server.dashboard.client import Client
from tallygate_server.dashboard.selection import Selection
from tallygate_server.formats import tabular


@dataclass(frozen=True)
class Answer:
    rows: list[dict[str, Any]]
    notes: Sequence[str]
    csv_link: str
    # The visitor's filters that these rows do not obey. The page must say so.
    ignored: list[str]


class Asker:
    def __init__(
        self, client: Client, catalogue: report_pb2.ListReportsResponse, defaults: Mapping[str, str]
    ) -> None:
        self._client = client
        self._filters_of = {report.name: report.filters for report in catalogue.reports}
        self._defaults = defaults
        self._calls: dict[str, asyncio.Task[report_pb2.RunReportResponse]] = {}

    async def ask(
        self, selection: Selection, report: str, by: Sequence[str], fixed: Mapping[str, str] = {}
    ) -> Answer:
        wanted = {**self._defaults, **selection.filters, **fixed}
        filters = {name: text for name, text in wanted.items() if name in self._filters_of[report]}
        since, until, by = str(selection.since), str(selection.until), by or ["total"]
        query = {"since": since, "until": until, "by": ",".join(by), **filters, "format": "csv"}
        link = f"api/reports/{report}?{urlencode(query)}"
        if link not in self._calls:  # several figures often come from one report
            request = report_pb2.RunReportRequest(
                name=report, since=since, until=until, by=by, filters=filters
            )
            self._calls[link] = asyncio.create_task(self._client.report(request))
        response = await self._calls[link]
        ignored = [name for name, text in selection.filters.items() if filters.get(name) != text]
        return Answer(tabular.report_rows(response), response.notes, link, ignored)

    def close(self) -> None:
        """Once one report has failed, nobody waits for the others."""
        for call in self._calls.values():
            call.cancel()
