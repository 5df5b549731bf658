"""Runs the reports of one page view, each with those of the filters that it takes."""

import asyncio
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

from tallygate.v1 import report_pb2
from tallygate_server.dashboard import addresses, periods
from tallygate_server.dashboard.catalogue import Catalogue
from tallygate_server.dashboard.client import Client
from tallygate_server.dashboard.conditions import Condition
from tallygate_server.dashboard.periods import Period
from tallygate_server.dashboard.selection import Selection
from tallygate_server.formats import tabular

Row = dict[str, Any]


@dataclass(frozen=True)
class Answer:
    columns: Sequence[str]
    rows: list[Row]
    # The rows that count all the groups beyond the limit together.
    rest: list[Row]
    # For each of `rows`, whether the range holds only a part of its week or month.
    are_partial: list[bool]
    notes: Sequence[str]
    csv_link: str
    # The visitor's filters that these rows do not obey. The page must say so.
    ignored: list[str]
    # From this day on, a period without a row had no records. Before it, nobody knows.
    known_since: date

    @cached_property
    def cut_periods(self) -> set[str]:
        """The weeks and months of which the range holds only a part."""
        grains = [name for name in self.columns if name in periods.GRAINS]
        rows = itertools.compress(self.rows, self.are_partial)
        return {row[grain] for row in rows for grain in grains}


class Asker:
    def __init__(self, client: Client, catalogue: Catalogue, defaults: Mapping[str, str]) -> None:
        self.catalogue = catalogue
        self.reports_asked: dict[str, None] = {}
        self._client = client
        self._defaults = defaults
        self._calls: dict[bytes, asyncio.Task[report_pb2.RunReportResponse]] = {}

    async def ask(
        self,
        selection: Selection,
        report: str,
        by: Sequence[str],
        fixed: Mapping[str, str] = {},
        *,
        limit: int = 0,
        stats: Sequence[str] = (),
        steps: Sequence[str] = (),
        until_time: str = "",
    ) -> Answer:
        """`fixed` are filters that outrank the visitor's. An empty `by` asks for the total."""
        self.reports_asked[report] = None
        filters = self._filters(selection, report, fixed)
        request = report_pb2.RunReportRequest(
            name=report,
            since=str(selection.since),
            until=str(selection.until),
            until_time=until_time,
            by=by or ["total"],
            where=(each.parameter[1] for each in filters if each.operator != "="),
            stats=stats,
            steps=steps,
            limit=limit,
        )
        tabular.add_filters(request, [each.parameter for each in filters if each.operator == "="])
        response = await self._once(request)
        query = [("since", request.since), ("until", request.until), ("by", ",".join(request.by))]
        query += [*(each.parameter for each in filters), *(("stat", name) for name in stats)]
        query += (("steps", step) for step in steps)
        rows = list(zip(tabular.report_rows(response), response.rows, strict=True))
        coverage = self.catalogue.coverage(report)
        return Answer(
            columns=response.columns,
            rows=[row for row, sent in rows if not sent.is_rest],
            rest=[row for row, sent in rows if sent.is_rest],
            are_partial=[sent.is_partial for _, sent in rows if not sent.is_rest],
            # The page says at its top what waits in the spool, and marks cut periods itself.
            notes=[note for note in response.notes if not _is_said_elsewhere(note)],
            csv_link=addresses.link(f"/api/reports/{report}", [*query, ("format", "csv")]),
            ignored=[*dict.fromkeys(f.name for f in selection.filters if f not in filters)],
            known_since=max(coverage.first_day, coverage.kept_since),
        )

    def periods(self, selection: Selection, report: str, grain: str = "") -> list[Period]:
        """By day where the report has no hours."""
        grain = grain or selection.grain
        if grain not in self.catalogue.reports[report].dimensions:
            grain = "day"
        first_day = self.catalogue.coverage(report).first_day
        return periods.divide(selection.since, selection.until, grain, selection.now, first_day)

    def close(self) -> None:
        """Once one report has failed, nobody waits for the others."""
        for call in self._calls.values():
            call.cancel()

    def _filters(
        self, selection: Selection, report: str, fixed: Mapping[str, str]
    ) -> list[Condition]:
        chosen = [each for each in selection.filters if each.name not in fixed]
        named = {each.name for each in chosen}
        defaults = {name: value for name, value in self._defaults.items() if name not in named}
        app = {"app": selection.app} if selection.app else {}
        wanted = [*(Condition(*each) for each in {**app, **defaults, **fixed}.items()), *chosen]
        return [each for each in wanted if self.catalogue.takes(report, each.name)]

    async def _once(self, request: report_pb2.RunReportRequest) -> report_pb2.RunReportResponse:
        """Several figures often come from one report."""
        key = request.SerializeToString(deterministic=True)
        if key not in self._calls:
            self._calls[key] = asyncio.create_task(self._client.report(request))
        return await self._calls[key]


def _is_said_elsewhere(note: str) -> bool:
    return "in the spool" in note or note.startswith("The range holds only a part of")
