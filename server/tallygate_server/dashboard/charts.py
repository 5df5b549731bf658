"""The geometry of a chart over days. Places are percentages, so it fits any width unscaled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import count, groupby

from tallygate_server.dashboard import wording
from tallygate_server.dashboard.wording import Number

_MOST_GRID_STEPS = 5
_MOST_DAY_LABELS = 8
_MOST_DOTTED_DAYS = 14
_BAR_WIDTH = 0.72  # of a day
_WIDEST_BAR = 0.11  # of the chart
_MOST_SPACED_BARS = 100
_DURATION_STEPS_MS = [1000 * sec for sec in (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800)]


@dataclass(frozen=True)
class Series:
    label: str
    values: Sequence[Number]
    # The CSS class that colours it.
    tone: str
    link: str = ""
    # Of a comparison: the days that its values really belong to.
    days: Sequence[date] = ()


@dataclass(frozen=True)
class Chart:
    figure: str
    days: Sequence[date]
    series: Sequence[Series]
    today: date
    stacked: bool = False

    @cached_property
    def grid(self) -> list[float]:
        """Round values from zero to the top of the chart."""
        columns = zip(*(series.values for series in self.series), strict=True)
        height = sum if self.stacked else max
        highest = max((height(value or 0 for value in day) for day in columns), default=0)
        step = next(step for step in _steps(self.figure) if step * _MOST_GRID_STEPS >= highest)
        return [step * n for n in range(max(1, math.ceil(round(highest / step, 6))) + 1)]

    @property
    def labelled_places(self) -> range:
        stride = math.ceil(len(self.days) / _MOST_DAY_LABELS)
        return range(stride // 2, len(self.days), stride)

    def x(self, place: float) -> float:
        """The middle of the day at this place."""
        return round((place + 0.5) * 100 / len(self.days), 3)

    def y(self, value: float) -> float:
        return round(100 - value * 100 / self.grid[-1], 3)

    def line(self, series: Series) -> str:
        return "".join(f"M{self._through(run)}" for run in self._runs(series, self._whole(series)))

    def unfinished_line(self, series: Series) -> str:
        """The step to today, whose figure is still growing."""
        runs = self._runs(series, len(self.days)) if self._whole(series) < len(self.days) else []
        last = [point for run in runs for point in run if point[0] >= self._whole(series) - 1]
        return f"M{self._through(last)}" if last else ""

    def area(self, series: Series) -> str:
        return "".join(
            f"M{self.x(run[0][0])} 100L{self._through(run)}V100z"
            for run in self._runs(series, len(self.days))
        )

    def dots(self, series: Series) -> list[tuple[float, float]]:
        """Every point of a short range, and any that no line would show."""
        return [
            (self.x(place), self.y(value))
            for run in self._runs(series, len(self.days))
            if len(run) == 1 or len(self.days) <= _MOST_DOTTED_DAYS
            for place, value in run
        ]

    def bars(self, layer: int) -> str:
        days, shapes = len(self.days), []
        width = min(_BAR_WIDTH, _WIDEST_BAR * days) if days <= _MOST_SPACED_BARS else 1
        for place, value in enumerate(self.series[layer].values):
            if value:
                base = sum(below.values[place] or 0 for below in self.series[:layer])
                left, right = self.x(place - width / 2), self.x(place + width / 2)
                shapes.append(
                    f"M{left} {self.y(base)}V{self.y(base + value)}H{right}V{self.y(base)}z"
                )
        return "".join(shapes)

    def _whole(self, series: Series) -> int:
        """How many of its days are over."""
        return sum(day < self.today for day in series.days or self.days)

    def _runs(self, series: Series, days: int) -> list[list[tuple[int, float]]]:
        """Unbroken stretches of values: a day without one is a gap, not a zero."""
        stretches = groupby(enumerate(series.values[:days]), lambda point: point[1] is not None)
        return [[(place, value or 0) for place, value in run] for known, run in stretches if known]

    def _through(self, points: Sequence[tuple[int, float]]) -> str:
        return "L".join(f"{self.x(place)} {self.y(value)}" for place, value in points)


def _steps(figure: str) -> Iterator[float]:
    unit: float = 0.01 if wording.is_share(figure) else 1
    if wording.is_duration(figure):
        yield from _DURATION_STEPS_MS
        unit = 3_600_000
    for power in count():
        yield from (unit * digit * 10**power for digit in (1, 2, 5))
