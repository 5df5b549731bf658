"""Days, weeks and months, each as its first and its last day."""

import calendar
from datetime import date
from typing import NamedTuple

PERIODS = ("day", "week", "month")


class Span(NamedTuple):
    first: str
    last: str

    @property
    def middle(self) -> str:
        first, last = map(date.fromisoformat, self)
        return str(first + (last - first) // 2)

    def within(self, other: "Span") -> "Span":
        return Span(max(self.first, other.first), min(self.last, other.last))

    def has(self, day: str) -> bool:
        return self.first <= day <= self.last


EVER = Span(str(date.min), str(date.max))


def moved(day: str, days: int) -> str:
    """It stops at the ends of the calendar."""
    ordinal = date.fromisoformat(day).toordinal() + days
    return str(date.fromordinal(min(max(1, ordinal), date.max.toordinal())))


def around(period: str, day: str) -> Span:
    """The week or the month that has this day; for any other period, the day."""
    moment = date.fromisoformat(day)
    if period == "week":
        return Span(moved(day, -moment.weekday()), moved(day, 6 - moment.weekday()))
    if period == "month":
        _, length = calendar.monthrange(moment.year, moment.month)
        return Span(f"{day[:7]}-01", f"{day[:7]}-{length}")
    return Span(day, day)


def after(period: str, day: str) -> str:
    """The first day of the next period."""
    return moved(around(period, day).last, 1)


def name_of(period: str, day: str) -> str:
    """What a report calls the period that has this day."""
    return day[:7] if period == "month" else around(period, day).first


def named(period: str, name: str) -> Span:
    return around(period, f"{name}-01" if period == "month" else name[:10])
