"""The kinds of card on a page. Each asks its reports, and panels.html draws what it returns."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from tallygate_server.dashboard import wording
from tallygate_server.dashboard.charts import Chart, Series
from tallygate_server.dashboard.report_calls import Answer, Asker
from tallygate_server.dashboard.selection import Selection
from tallygate_server.dashboard.wording import Number

Width = Literal["third", "half", "full"]

_MOST_LAYERS = 6
_TELLING_GAP_DAYS = 5
_OUTCOME_TONES = {"stored": "tone-0", "duplicate": "rest", "rejected": "bad", "dropped": "tone-2"}


@dataclass(frozen=True)
class Card:
    """A panel with its figures. `drawn` holds the arguments of the panel's macro."""

    panel: "Panel"
    answer: Answer
    is_empty: bool
    drawn: Mapping[str, Any]
    note: str = ""


@dataclass(frozen=True)
class Metric:
    key: str
    title: str
    report: str
    figure: str
    meaning: str
    # 1 where more is better, -1 where it is worse, 0 where it is neither.
    better: int = 1
    fixed: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Tile:
    metric: Metric
    now: Number
    before: Number
    ignored: Sequence[str]


@dataclass(frozen=True)
class Headline:
    """Totals against the previous period, and the chosen one of them by day."""

    metrics: Sequence[Metric]
    macro: ClassVar = "headline"
    width: ClassVar = "full"

    async def load(self, asker: Asker, selection: Selection) -> Card:
        periods = selection, selection.previous

        async def both(metric: Metric, *by: str) -> list[Answer]:
            asked = (asker.ask(period, metric.report, by, metric.fixed) for period in periods)
            return await asyncio.gather(*asked)

        totals = await asyncio.gather(*map(both, self.metrics))
        tiles = [
            Tile(metric, _total(now, metric.figure), _total(before, metric.figure), now.ignored)
            for metric, (now, before) in zip(self.metrics, totals, strict=True)
        ]
        obedient_first = sorted(tiles, key=lambda tile: bool(tile.ignored))
        with_data = [tile.metric for tile in obedient_first if tile.now or tile.before]
        named = [metric for metric in self.metrics if metric.key == selection.metric]
        chosen = (named or with_data or self.metrics)[0]
        now, before = await both(chosen, "day")
        earlier = _daily(before, chosen.figure, periods[1])
        series = [
            Series(chosen.title, _daily(now, chosen.figure, selection), "tone-0"),
            Series("Previous period", earlier, "earlier", days=periods[1].days),
        ]
        chart = Chart(chosen.figure, selection.days, series, selection.today)
        drawn = {"tiles": tiles, "chosen": chosen, "chart": chart}
        return Card(self, now, not with_data, drawn, chosen.meaning + _late_start(series[1]))


@dataclass(frozen=True)
class Lines:
    """Figures of one report by day, each under its label."""

    title: str
    report: str
    figures: Mapping[str, str]
    width: Width = "half"
    macro: ClassVar = "over_time"

    async def load(self, asker: Asker, selection: Selection) -> Card:
        answer = await asker.ask(selection, self.report, ["day"])
        series = [
            Series(label, _daily(answer, figure, selection), f"tone-{n}")
            for n, (figure, label) in enumerate(self.figures.items())
        ]
        chart = Chart(next(iter(self.figures)), selection.days, series, selection.today)
        return Card(self, answer, not any(any(each.values) for each in series), {"chart": chart})


@dataclass(frozen=True)
class Stack:
    """One figure by day, in a layer for each of the commonest values of a dimension."""

    title: str
    report: str
    by: str
    figure: str
    width: Width = "half"
    # The page that a click on a value filters, if not this one.
    page: str = ""
    note: str = ""
    macro: ClassVar = "over_time"

    async def load(self, asker: Asker, selection: Selection) -> Card:
        answer = await asker.ask(selection, self.report, ["day", self.by])
        layers: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for row in answer.rows:
            layers[row[self.by] or ""][row["day"]] += row[self.figure]
        ranked = sorted(layers, key=lambda value: -layers[value].total())
        by_arrival = sorted(ranked[:_MOST_LAYERS], key=lambda value: min(layers[value]))
        tones = _OUTCOME_TONES if self.by == "outcome" else {}
        days = [str(day) for day in selection.days]
        series = [
            Series(
                value or "(none)",
                [layers[value][day] for day in days],
                tones.get(value, f"tone-{n}"),
                filter_link(selection, self.page, {self.by: value}),
            )
            for n, value in enumerate(by_arrival)
        ]
        if rest := ranked[_MOST_LAYERS:]:
            others = [sum(layers[value][day] for value in rest) for day in days]
            series.append(Series(f"{len(rest):,} more", others, "rest"))
        chart = Chart(self.figure, selection.days, series, selection.today, stacked=True)
        return Card(self, answer, not series, {"chart": chart}, self.note)


@dataclass(frozen=True)
class Breakdown:
    """A report's rows, largest first. Each value is a link that filters by it."""

    title: str
    report: str
    by: Sequence[str]
    figures: Sequence[str]
    width: Width = "third"
    page: str = ""
    macro: str = "breakdown"

    @property
    def key(self) -> str:
        return "-".join((self.report, *self.by))

    async def load(self, asker: Asker, selection: Selection) -> Card:
        answer = await asker.ask(selection, self.report, self.by)
        return Card(self, answer, not answer.rows, {"rows": answer.rows})


@dataclass(frozen=True)
class Funnel:
    title: str
    report: str
    by: str
    figure: str
    width: Width = "half"
    macro: ClassVar = "funnel"

    async def load(self, asker: Asker, selection: Selection) -> Card:
        answer = await asker.ask(selection, self.report, [self.by])
        steps = {row[self.by]: row[self.figure] for row in answer.rows}
        if steps.get("module_event") == 0:  # no stage of the loop, so its zero is no drop-off
            del steps["module_event"]
        return Card(self, answer, not any(steps.values()), {"steps": steps})


Panel = Headline | Lines | Stack | Breakdown | Funnel


def filter_link(selection: Selection, page: str, values: Mapping[str, str | None]) -> str:
    added = {name: value or "" for name, value in values.items()}
    if page:
        return selection.link(path=page, filters=added, metric="", table="")
    return selection.link(filters={**selection.filters, **added}, table="")


def _late_start(previous: Series) -> str:
    """Retention, or a young gateway, empties the first days, and that looks like growth."""
    first = next((place for place, value in enumerate(previous.values) if value), 0)
    if first < _TELLING_GAP_DAYS:
        return ""
    day = previous.days[first]
    return f" The previous period has nothing before {wording.period(day, day)}: compare with care."


def _absent(figure: str) -> Number:
    return 0 if wording.is_count(figure) else None


def _total(answer: Answer, figure: str) -> Number:
    return answer.rows[0][figure] if answer.rows else _absent(figure)


def _daily(answer: Answer, figure: str, period: Selection) -> list[Number]:
    values = {row["day"]: row[figure] for row in answer.rows}
    return [
        values.get(str(day), _absent(figure) if day <= period.today else None)
        for day in period.days
    ]
