"""A report's rows as a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from tallygate_server.dashboard.panels.card import Card, Panel, Width
from tallygate_server.dashboard.report_calls import Asker
from tallygate_server.dashboard.selection import Selection

FEW_ROWS = 8
MOST_ROWS = 1000


@dataclass(frozen=True)
class Breakdown(Panel):
    """Largest first. Each value is a link that filters by it."""

    by: Sequence[str]
    figures: Sequence[str]
    width: Width = field(default="third", kw_only=True)
    template: str = "breakdown"
    needs: str = field(default="", kw_only=True)

    @property
    def key(self) -> str:
        return "-".join((self.report, *self.by))

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        is_whole = selection.option("table") == self.key
        limit = MOST_ROWS if is_whole else FEW_ROWS
        answer = await asker.ask_what_is_known(
            selection, self.report, self.by, self.needs, limit=limit
        )
        rows = answer.rows
        if "week" in self.by:
            rows = sorted(rows, key=lambda row: row["week"], reverse=True)
        has_more = bool(answer.rest) or len(rows) > limit
        card = self.card(
            self.template,
            answer.about(*self.figures),
            is_empty=not rows,
            rows=rows[:limit],
            rest=answer.rest if len(answer.rest) == 1 and len(rows) <= limit else [],
            more="" if is_whole or not has_more else selection.choosing(table=self.key).link(),
            is_cut=is_whole and has_more,
        )
        return [card]


@dataclass(frozen=True)
class Funnel(Panel):
    by: str
    figure: str
    needs: str = field(default="", kw_only=True)

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        answer = await asker.ask_what_is_known(selection, self.report, [self.by], self.needs)
        steps = [(row[self.by], row[self.figure]) for row in answer.rows]
        if ("module_event", 0) in steps:  # no stage of the loop, so its zero is no drop-off
            steps.remove(("module_event", 0))
        return [self.card("funnel", answer, is_empty=not any(n for _, n in steps), steps=steps)]
