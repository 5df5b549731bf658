"""What a visitor is looking at. All of it is in the URL, so any view can be shared."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import Any, Self

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.dashboard import addresses, periods
from tallygate_server.dashboard.conditions import Condition
from tallygate_server.refusal import Refusal

PRESETS = {"today": 1, "7d": 7, "30d": 30, "90d": 90, "365d": 365}
EARLIEST_DAY = date(2000, 1, 1)
LATEST_DAY = date(9998, 12, 31)
_MOST_DAYS = 3660

Parameters = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Selection:
    path: str
    now: datetime
    since: date
    until: date
    # Empty for custom days. A link with a preset moves on with the calendar.
    preset: str
    # Empty for the three contracts.
    app: str = ""
    filters: Sequence[Condition] = ()
    # What else the page lets a visitor choose, such as the figure to chart.
    options: Parameters = ()

    @classmethod
    def read(cls, path: str, query: Parameters, options: Collection[str], now: datetime) -> Self:
        """Every parameter that is none of `options`, and no part of the range, is a filter."""
        own = ("range", "since", "until", "app")
        preset, since, until, app = (only(name, _values(query, name)) for name in own)
        if preset and (since or until):
            raise invalid("range", "give either range, or since and until")
        if not (since or until):
            preset = preset or _usual_preset(path)
            require_one_of("range", preset, PRESETS)
        last = _day(until, "until") if until else now.date()
        days = PRESETS[preset or _usual_preset(path)]
        first = _day(since, "since") if since else last - timedelta(days - 1)
        if first > last:
            raise invalid("since", f"the first day ({first}) is after the last ({last})")
        if (last - first).days >= _MOST_DAYS:
            raise invalid("since", f"a page covers {_MOST_DAYS:,} days at most")
        chosen = [(name, value) for name, value in query if name in options and value]
        filters = (_condition(*each) for each in query if each[0] not in (*own, *options))
        return cls(path, now, first, last, preset, app, list(dict.fromkeys(filters)), chosen)

    @property
    def days(self) -> int:
        return (self.until - self.since).days + 1

    @property
    def earlier(self) -> Self:
        """The latest range before this one that has the same weekdays."""
        weeks = timedelta(weeks=math.ceil(self.days / 7))
        return replace(self, since=self.since - weeks, until=self.until - weeks, preset="")

    @property
    def grain(self) -> str:
        chosen = self.option("grain", periods.GRAINS)
        return chosen if chosen in periods.fitting(self.days) else periods.usual(self.days)

    def option(self, name: str, allowed: Collection[str] | None = None) -> str:
        """Empty if it is not given."""
        if (value := only(name, self.values(name))) and allowed is not None:
            require_one_of(name, value, allowed)
        return value

    def values(self, name: str) -> list[str]:
        return _values(self.options, name)

    def parameters(self, *but: str) -> list[tuple[str, str]]:
        """All that is chosen, for a link or for the hidden fields of a form."""
        days = [("since", str(self.since)), ("until", str(self.until))]
        if self.preset:
            days = [] if self.preset == _usual_preset(self.path) else [("range", self.preset)]
        app = [("app", self.app)] if self.app else []
        every = (*app, *days, *(each.parameter for each in self.filters), *self.options)
        return [(name, value) for name, value in every if name not in but]

    def link(self, **changes: Any) -> str:
        wanted = replace(self, **changes)
        return addresses.link(wanted.path, wanted.parameters())

    def choosing(self, **options: str) -> Self:
        """An empty value takes the choice back."""
        kept = [(name, value) for name, value in self.options if name not in options]
        return replace(self, options=kept + [each for each in options.items() if each[1]])

    def filtered(self, values: Mapping[str, str | None]) -> Self:
        """These take the place of any other filters on their fields."""
        kept = [each for each in self.filters if each.name not in values]
        added = [Condition(name, value or "") for name, value in values.items()]
        return replace(self, filters=kept + added).choosing(table="")

    def without(self, unwanted: Iterable[Condition]) -> Self:
        gone = set(unwanted)
        return replace(self, filters=[each for each in self.filters if each not in gone])

    def on_page(self, path: str) -> Self:
        """Each page reads other records, so only the app and the days go along."""
        preset = _usual_preset(path) if self.preset == _usual_preset(self.path) else self.preset
        return replace(self, path=path, preset=preset, filters=(), options=())


def invalid(name: str, message: str) -> Refusal:
    return Refusal(pb.REASON_INVALID_VALUE, message, name)


def require_one_of(name: str, value: str, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise invalid(name, f"{name} must be one of {', '.join(allowed)}; not {value[:40]!r}")


def only(name: str, values: Sequence[str]) -> str:
    """Of a repeated parameter, using either value alone would give a wrong figure in silence."""
    if len(set(values)) > 1:
        raise invalid(name[:40], f"{name[:40]!r} is given twice; it takes one value")
    return values[0] if values else ""


def _usual_preset(path: str) -> str:
    return "90d" if path == "/cohorts" else "30d"  # a month holds too few weeks to follow


def _values(query: Parameters, wanted: str) -> list[str]:
    return [value for name, value in query if name == wanted]


def _condition(name: str, value: str) -> Condition:
    if condition := Condition.parse(value) if name == "where" else Condition(name, value):
        return condition
    raise invalid(name, f"where is KEY=VALUE, KEY!=VALUE or KEY~TEXT, not {value[:40]!r}")


def _day(text: str, name: str) -> date:
    try:
        found = date.fromisoformat(text)
    except ValueError:
        raise invalid(name, f"{name} must be a day written YYYY-MM-DD, not {text[:40]!r}") from None
    if not EARLIEST_DAY <= found <= LATEST_DAY:
        raise invalid(name, f"{name} must be from {EARLIEST_DAY} to {LATEST_DAY}")
    return found
