"""Whether installations come back, and how far they get."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.dashboard.panels.card import Card, Panel, Width
from tallygate_server.dashboard.report_calls import Asker
from tallygate_server.dashboard.selection import Selection
from tallygate_server.refusal import Refusal

_MOST_WEEKS_LATER = 13
_MOST_SUGGESTIONS = 12


class Cell(NamedTuple):
    installations: int | None
    share: float | None
    is_running: bool


@dataclass(frozen=True)
class Cohorts(Panel):
    width: Width = field(default="full", kw_only=True)

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        answer = await asker.ask(selection, self.report, ["cohort", "weeks_later"])
        cohorts: defaultdict[date, dict[int, Cell]] = defaultdict(dict)
        for row, is_partial in zip(answer.rows, answer.are_partial, strict=True):
            cell = Cell(row["installations"], row["share"], is_partial)
            cohorts[date.fromisoformat(row["cohort"])][int(row["weeks_later"])] = cell
        last = max((max(cells) for cells in cohorts.values()), default=0)
        weeks = range(1, min(last, _MOST_WEEKS_LATER) + 1)
        drawn = {"cohorts": sorted(cohorts.items()), "weeks": weeks, "is_cut": last > len(weeks)}
        return [self.card("cohorts", answer, is_empty=not cohorts, **drawn)]


@dataclass(frozen=True)
class FunnelForm(Panel):
    """The visitor names the steps. The commonest values of `suggested` are offered."""

    suggested: tuple[tuple[str, str], ...]  # each a report and one of its dimensions
    width: Width = field(default="full", kw_only=True)

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        steps = selection.values("steps")
        if len(steps) == 1:  # as on the command line; the form gives each its own parameter
            steps = [step.strip() for step in steps[0].split(",") if step.strip()]
        known: list[str] = []
        for report, by in self.suggested:
            common = await asker.ask(selection, report, [by], limit=_MOST_SUGGESTIONS)
            known += (row[by] for row in common.rows if row[by])
        others = [each for each in selection.options if each[0] != "steps"]
        offers = {
            name: selection.link(options=[*others, *(("steps", s) for s in (*steps, name))])
            for name in known
            if name not in steps
        }
        form = Card("steps", "Steps", "full", None, {"steps": steps, "offers": offers})
        if len(steps) < 2:
            return [form]
        try:
            answer = await asker.ask_what_is_known(selection, self.report, ["step"], steps=steps)
        except Refusal as refusal:  # beside the form, where the visitor can mend the steps
            if refusal.reason != pb.REASON_INVALID_VALUE:
                raise
            return [form, Card("problem", self.title, "full", None, {"message": refusal.message})]
        counts = [(row["step"], row["installations"]) for row in answer.rows]
        is_unknown = all(count is None for _, count in counts)
        return [form, self.card("ordered", answer, is_empty=is_unknown, steps=counts)]
