"""The hours, days, weeks or months that a chart divides its range into."""

import calendar
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

GRAINS = ("hour", "day", "week", "month")
# The longest range, in days, that is charted by each grain unless the visitor chooses another.
_USUAL_DAYS = {"hour": 2, "day": 92, "week": 400}
_MOST_DAYS = {"hour": 31, "day": 750}
_LENGTHS = {"hour": timedelta(hours=1), "day": timedelta(1), "week": timedelta(7)}
_KEY_LENGTHS = {"hour": 16, "day": 10, "week": 10, "month": 7}


@dataclass(frozen=True)
class Period:
    grain: str
    start: datetime
    # Of its days, the first that the range holds.
    first_day: date
    has_begun: bool
    is_running: bool
    # The range, or the records, hold only a part of it.
    is_cut: bool

    @property
    def key(self) -> str:
        """As a report names it."""
        return self.start.isoformat()[: _KEY_LENGTHS[self.grain]]

    @property
    def is_partial(self) -> bool:
        return self.is_running or self.is_cut


def fitting(days: int) -> list[str]:
    """The grains that give a chart of so many days a number of points that can be drawn."""
    return [grain for grain in GRAINS if days <= _MOST_DAYS.get(grain, days)]


def usual(days: int) -> str:
    return next(grain for grain in GRAINS if days <= _USUAL_DAYS.get(grain, days))


def divide(since: date, until: date, grain: str, now: datetime, first_day: date) -> list[Period]:
    """`first_day` is that of the first record."""
    begin, end = _midnight(since), _midnight(until) + timedelta(1)
    periods = []
    for start, stop in _spans(begin, end, grain):
        records_begin_in_it = start < _midnight(first_day) < stop
        periods.append(
            Period(
                grain,
                start,
                first_day=max(since, first_day if records_begin_in_it else start.date()),
                has_begun=start <= now,
                is_running=start <= now < stop,
                is_cut=start < begin or stop > end or records_begin_in_it,
            )
        )
    return periods


def _spans(begin: datetime, end: datetime, grain: str) -> Iterator[tuple[datetime, datetime]]:
    start = begin - timedelta({"week": begin.weekday(), "month": begin.day - 1}.get(grain, 0))
    while start < end:
        length = _LENGTHS.get(grain) or timedelta(calendar.monthrange(start.year, start.month)[1])
        yield start, start + length
        start += length


def _midnight(day: date) -> datetime:
    return datetime.combine(day, time(), UTC)
