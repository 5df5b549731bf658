"""Totals, each against an earlier period where that is fair, and a chart of one of them."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

from tallygate_server.dashboard import periods
from tallygate_server.dashboard.catalogue import Catalogue
from tallygate_server.dashboard.drawing import wording
from tallygate_server.dashboard.drawing.charts import Chart, Series
from tallygate_server.dashboard.drawing.wording import Number
from tallygate_server.dashboard.panels.card import Card, Panel
from tallygate_server.dashboard.panels.series import over_time
from tallygate_server.dashboard.report_calls import Answer, Asker
from tallygate_server.dashboard.selection import Selection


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

    def total(self, answer: Answer) -> Number:
        if answer.rows:
            return answer.rows[0][self.figure]  # type: ignore[no-any-return]
        return 0 if wording.is_count(self.figure) and not answer.has_gaps else None


@dataclass(frozen=True)
class Comparison:
    now: Number
    before: Number
    # Neither figure has the range's last day.
    leaves_out_today: bool


@dataclass(frozen=True)
class Tile:
    metric: Metric
    value: Number
    comparison: Comparison | None
    answer: Answer

    @property
    def is_idle(self) -> bool:
        """Whether its chart would be flat. A total that history cannot tell may still have one."""
        counts = (row[self.answer.figures[0]] for row in self.answer.rows)
        return self.value == 0 or all(count == 0 for count in counts)


@dataclass(frozen=True)
class Headline(Panel):
    title: str = field(default="Totals", kw_only=True)
    report: str = field(default="", kw_only=True)
    metrics: Sequence[Metric] = ()

    def has_records(self, catalogue: Catalogue) -> bool:
        return any(catalogue.has_records(metric.report) for metric in self.metrics)

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        wanted = selection.option("metric", [metric.key for metric in self.metrics])
        metrics = [each for each in self.metrics if asker.catalogue.has_records(each.report)]
        tiles = await asyncio.gather(*(_tile(asker, selection, m) for m in metrics or self.metrics))
        tile = min(tiles, key=lambda t: (t.metric.key != wanted, bool(t.answer.ignored), t.is_idle))
        answer, chart = await _chart(asker, selection, tile.metric)
        if tile.value is None:  # then only the total's notes say why
            answer = replace(answer, notes=[*dict.fromkeys([*answer.notes, *tile.answer.notes])])
        report = tile.metric.report
        grains = [
            grain
            for grain in periods.fitting(selection.days)
            if asker.grain(selection.choosing(grain=grain), report) == grain
        ]
        drawn = {"tiles": tiles, "chosen": tile.metric, "chart": chart, "grains": grains}
        title = f"{tile.metric.title} by {chart.grain}"
        answer = answer.about(tile.metric.figure)
        return [Card("headline", title, "full", answer, drawn, note=tile.metric.meaning)]


async def _tile(asker: Asker, selection: Selection, metric: Metric) -> Tile:
    answer, comparison = await asyncio.gather(
        asker.ask(selection, metric.report, [], metric.fixed), _compare(asker, selection, metric)
    )
    return Tile(metric, metric.total(answer), comparison, answer)


async def _compare(asker: Asker, selection: Selection, metric: Metric) -> Comparison | None:
    """With the same weekdays, up to the same time. None unless all of those days are covered."""
    coverage, today = asker.catalogue.coverage(metric.report), selection.now.date()
    shift = selection.since - selection.earlier.since
    until, until_time, leaves_out_today = selection.until, "", False
    if until >= today:
        # Ingest counts and history know whole days only.
        has_hours = "hour" in asker.catalogue.reports[metric.report].dimensions
        if has_hours and today - shift >= coverage.kept_since:
            until, until_time = today, f"{selection.now:%H:%M:%S}"
        else:
            until, leaves_out_today = today - timedelta(1), True
    if until < selection.since or selection.earlier.since < coverage.covered_since:
        return None
    ranges = replace(selection, until=until), replace(selection.earlier, until=until - shift)
    now, before = await asyncio.gather(
        *(
            asker.ask(each, metric.report, [], metric.fixed, until_time=until_time)
            for each in ranges
        )
    )
    if metric.total(before) is None or metric.total(now) is None:
        return None
    return Comparison(metric.total(now), metric.total(before), leaves_out_today)


async def _chart(asker: Asker, selection: Selection, metric: Metric) -> tuple[Answer, Chart]:
    grain = asker.grain(selection, metric.report)

    async def series(days: Selection, tone: str) -> tuple[Answer, Series]:
        own = asker.periods(days, metric.report, grain)
        answer = await asker.ask(days, metric.report, [grain], metric.fixed)
        values = over_time(answer, metric.figure, own)
        return answer, Series(wording.period(days.since, days.until), values, tone, periods=own)

    asked = [series(selection, "tone-0")]
    if grain != "month":  # whose places a shift by whole weeks would not keep
        asked.append(series(selection.earlier, "earlier"))
    (answer, current), *earlier = await asyncio.gather(*asked)
    drawn = [current, *(each for _, each in earlier if any(each.values))]
    return answer, Chart(metric.figure, current.periods, drawn)
