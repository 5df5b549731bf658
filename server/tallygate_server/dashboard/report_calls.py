"""Runs the reports of one page view, each with those of the filters that it takes."""

import asyncio
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any, Self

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
    # The columns that follow the dimensions.
    figures: Sequence[str]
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
    # The range reaches days that neither the records nor history can tell of.
    has_gaps: bool
    # Set if the rows leave out the start of the visitor's range, and begin on this day.
    cut_to: date | None = None

    def about(self, *shown: str) -> Self:
        """Without the notes that concern only figures that are not shown."""

        def matters(note: str) -> bool:
            named = set(re.findall(r"\w+", note)).intersection(self.figures[1:])
            return not named or not named.isdisjoint(shown)

        return replace(self, notes=list(filter(matters, self.notes)))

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
        known_since = date.fromisoformat(response.known_since or str(date.min))
        first_figure = self.catalogue.reports[report].figures[0]
        return Answer(
            columns=response.columns,
            figures=list(itertools.dropwhile(lambda name: name != first_figure, response.columns)),
            rows=[row for row, sent in rows if not sent.is_rest],
            rest=[row for row, sent in rows if sent.is_rest],
            are_partial=[sent.is_partial for _, sent in rows if not sent.is_rest],
            # The page says at its top what waits in the spool, and marks cut periods itself.
            notes=[note for note in response.notes if not _is_said_elsewhere(note)],
            csv_link=addresses.link(f"/api/reports/{report}", [*query, ("format", "csv")]),
            ignored=[*dict.fromkeys(f.name for f in selection.filters if f not in filters)],
            known_since=max(self.catalogue.coverage(report).first_day, known_since),
            has_gaps=selection.since < known_since,
        )

    async def ask_what_is_known(
        self, selection: Selection, report: str, by: Sequence[str], needs: str = "", **options: Any
    ) -> Answer:
        """Over the days whose records are kept, if history cannot answer for the whole range.

        `needs` names another report, whose records this answer would be wrong without.
        """
        answer = await self.ask(selection, report, by, **options)
        coverage = self.catalogue.coverage(needs or report)
        kept_since = coverage.kept_since
        is_blank = answer.has_gaps or any(row[answer.figures[0]] is None for row in answer.rows)
        is_short = bool(needs) and coverage.first_day < kept_since
        if not ((is_blank or is_short) and selection.since < kept_since <= selection.until):
            return answer
        answer = await self.ask(replace(selection, since=kept_since), report, by, **options)
        return replace(answer, cut_to=kept_since)

    def periods(self, selection: Selection, report: str, grain: str = "") -> list[Period]:
        first_day = self.catalogue.coverage(report).first_day
        grain = grain or self.grain(selection, report)
        return periods.divide(selection.since, selection.until, grain, selection.now, first_day)

    def grain(self, selection: Selection, report: str) -> str:
        """By day where there are no hours: in some reports, and in history."""
        grain, coverage = selection.grain, self.catalogue.coverage(report)
        is_past_retention = grain == "hour" and selection.since < coverage.kept_since
        is_offered = grain in self.catalogue.reports[report].dimensions
        return grain if is_offered and not is_past_retention else "day"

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
