"""The geometry of a chart over time. Places are percentages, so it fits any width unscaled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, groupby, pairwise

from tallygate_server.dashboard.drawing import wording
from tallygate_server.dashboard.drawing.wording import Number
from tallygate_server.dashboard.periods import Period

_MOST_GRID_STEPS = 6
_MOST_LABELS = 8
_MOST_DOTS = 14
_BAR_WIDTH = 0.72  # of a period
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
    # In a comparison: the periods that its values really belong to.
    periods: Sequence[Period] = ()
    # In a stack: how high to draw it, where that is known and its value is not.
    heights: Sequence[Number] = ()

    @property
    def drawn(self) -> Sequence[Number]:
        return self.heights or self.values


@dataclass(frozen=True)
class Chart:
    figure: str
    periods: Sequence[Period]
    series: Sequence[Series]
    stacked: bool = False

    @property
    def grain(self) -> str:
        return self.periods[0].grain

    @property
    def is_empty(self) -> bool:
        return not any(any(series.values) for series in self.series)

    @cached_property
    def grid(self) -> list[float]:
        """Round values from the foot of the chart to its top, zero among them."""
        columns = list(zip(*(series.drawn for series in self.series), strict=True))
        height = sum if self.stacked else max
        highest = max([0, *(height(value or 0 for value in column) for column in columns)])
        lowest = min([0, *(value or 0 for column in columns for value in column)])
        span = highest - lowest
        step = next(step for step in _steps(self.figure, span) if step * _MOST_GRID_STEPS >= span)
        below, above = (math.ceil(round(abs(end) / step, 6)) for end in (lowest, highest))
        return [step * n for n in range(-below, max(above, 1 - below) + 1)]

    @property
    def labelled_places(self) -> range:
        stride = math.ceil(len(self.periods) / _MOST_LABELS)
        if self.grain == "hour":  # at the same times of each day
            stride = next((n for n in (3, 6) if stride <= n), 24 * math.ceil(stride / 24))
            return range(0, len(self.periods), stride)
        return range(stride // 2, len(self.periods), stride)

    def x(self, place: float) -> float:
        """The middle of the period at this place."""
        return round((place + 0.5) * 100 / len(self.periods), 3)

    def y(self, value: float) -> float:
        return round(100 * (self.grid[-1] - value) / (self.grid[-1] - self.grid[0]), 3)

    def line(self, series: Series, *, partial: bool = False) -> str:
        """The steps between whole periods, or else those that touch a partial one."""
        periods, shapes = series.periods or self.periods, []
        for run in self._runs(series):
            steps = groupby(
                pairwise(run), lambda ends: any(periods[at].is_partial for at, _ in ends)
            )
            for is_partial, alike in steps:
                if is_partial == partial:
                    first, *others = alike
                    shapes.append(f"M{self._through([*first, *(end for _, end in others)])}")
        return "".join(shapes)

    def area(self, series: Series) -> str:
        return "".join(
            f"M{self.x(run[0][0])} 100L{self._through(run)}V100z" for run in self._runs(series)
        )

    def dots(self, series: Series) -> list[tuple[float, float]]:
        """Every point of a short range, and any that no line would show."""
        return [
            (self.x(place), self.y(value))
            for run in self._runs(series)
            if len(run) == 1 or len(self.periods) <= _MOST_DOTS
            for place, value in run
        ]

    def bars(self, layer: int, *, partial: bool = False) -> str:
        places, shapes = len(self.periods), []
        width = min(_BAR_WIDTH, _WIDEST_BAR * places) if places <= _MOST_SPACED_BARS else 1
        for place, value in enumerate(self.series[layer].drawn):
            if value and self.periods[place].is_partial == partial:
                base = sum(below.values[place] or 0 for below in self.series[:layer])
                left, right = self.x(place - width / 2), self.x(place + width / 2)
                shapes.append(
                    f"M{left} {self.y(base)}V{self.y(base + value)}H{right}V{self.y(base)}z"
                )
        return "".join(shapes)

    def _runs(self, series: Series) -> list[list[tuple[int, float]]]:
        """Unbroken stretches of values: a period without one is a gap, not a zero."""
        stretches = groupby(enumerate(series.values), lambda point: point[1] is not None)
        return [[(place, value or 0) for place, value in run] for known, run in stretches if known]

    def _through(self, points: Sequence[tuple[int, float]]) -> str:
        return "L".join(f"{self.x(place)} {self.y(value)}" for place, value in points)


def _steps(figure: str, span: float) -> Iterator[float]:
    is_fractional = wording.is_share(figure) or (wording.is_stat(figure) and span > 0)
    unit: float = 0.01 if is_fractional else 1
    if wording.is_duration(figure):
        yield from _DURATION_STEPS_MS
        unit = 3_600_000
    for power in count():
        yield from (unit * digit * 10**power for digit in (1, 2, 5))
