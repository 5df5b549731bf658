"""Charts over time."""

import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from tallygate_server.dashboard.drawing import wording
from tallygate_server.dashboard.drawing.charts import Chart, Series
from tallygate_server.dashboard.drawing.wording import Number
from tallygate_server.dashboard.panels.card import Card, Panel
from tallygate_server.dashboard.periods import Period
from tallygate_server.dashboard.report_calls import Answer, Asker, Row
from tallygate_server.dashboard.selection import Selection

MOST_SERIES = 6
_MOST_PILED = 200
_OUTCOME_TONES = {"stored": "tone-0", "duplicate": "rest", "rejected": "bad", "dropped": "tone-2"}


def over_time(
    answer: Answer, figure: str, periods: Sequence[Period], rows: Iterable[Row] | None = None
) -> list[Number]:
    """A count is zero only in a period that is known to have had no records."""
    found = {row[periods[0].grain]: row[figure] for row in (answer.rows if rows is None else rows)}

    def value(period: Period) -> Number:
        if not wording.is_count(figure):
            return found.get(period.key)
        is_known = period.has_begun and period.first_day >= answer.known_since
        return found.get(period.key, 0) if is_known else found.get(period.key) or None

    return [value(period) for period in periods]


@dataclass(frozen=True)
class Lines(Panel):
    """Figures of one report, each under its label."""

    figures: Mapping[str, str]
    # For figures that a report has by one grain only.
    grain: str = ""
    has_hours: bool = True
    stacked: bool = False

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        finest = "day" if selection.grain == "hour" and not self.has_hours else ""
        periods = asker.periods(selection, self.report, self.grain or finest)
        answer = await asker.ask(selection, self.report, [periods[0].grain])
        series = [
            Series(label, over_time(answer, figure, periods), f"tone-{n}")
            for n, (figure, label) in enumerate(self.figures.items())
        ]
        chart = Chart(next(iter(self.figures)), periods, series, self.stacked)
        answer = answer.about(*self.figures)
        return [self.card("chart", answer, is_empty=chart.is_empty, chart=chart)]


@dataclass(frozen=True)
class Stack(Panel):
    """One figure, in a layer for each of the commonest values of a dimension."""

    by: str
    figure: str

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        periods = asker.periods(selection, self.report)
        grain = periods[0].grain
        answer = await asker.ask(selection, self.report, [grain, self.by], limit=MOST_SERIES)
        layers: defaultdict[str, list[Row]] = defaultdict(list)  # in the order of their arrival
        for row in answer.rows:
            layers[row[self.by] or ""].append(row)
        values = sorted(layers, key=_numbers) if self.by.endswith("version") else layers
        tones = _OUTCOME_TONES if self.report == "outcomes" else {}
        series = [
            Series(
                value or "(none)",
                over_time(answer, self.figure, periods, layers[value]),
                tones.get(value, f"tone-{n}"),
                self.link_to(selection, {self.by: value}),
            )
            for n, value in enumerate(values)
        ]
        if answer.rest:
            rest = over_time(answer, self.figure, periods, answer.rest)
            heights = rest
            if any(row[self.figure] is None for row in answer.rest) and not answer.has_gaps:
                piled = await self._piled_up(asker, selection, periods, but=layers)
                heights = [known or pile for known, pile in zip(rest, piled, strict=True)]
            series.append(Series("All others", rest, "rest", heights=heights))
        chart = Chart(self.figure, periods, series, stacked=True)
        return [self.card("chart", answer.about(self.figure), is_empty=chart.is_empty, chart=chart)]

    async def _piled_up(
        self, asker: Asker, selection: Selection, periods: Sequence[Period], but: Container[str]
    ) -> list[int]:
        """History has no distinct count of several values together, but it has that of each."""
        grain, piles = periods[0].grain, Counter[str]()
        answer = await asker.ask(selection, self.report, [grain, self.by], limit=_MOST_PILED)
        for row in answer.rows:
            if (row[self.by] or "") not in but:
                piles[row[grain]] += row[self.figure] or 0
        return [piles[period.key] for period in periods]


@dataclass(frozen=True)
class StackOfOne(Stack):
    """For values that mean something only within another field, as versions do within an SDK."""

    within: str = ""

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        largest = await asker.ask(selection, self.report, [self.within], limit=8)
        if not (choices := [row[self.within] for row in largest.rows if row[self.within]]):
            return []
        chosen = wanted if (wanted := selection.option("of")) in choices else choices[0]
        (card,) = await super().load(asker, selection.filtered({self.within: chosen}))
        tabs = {value: selection.choosing(of=value).link() for value in choices}
        return [replace(card, drawn={**card.drawn, "tabs": tabs, "chosen_tab": chosen})]


def _numbers(version: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"[0-9]+", version)]
