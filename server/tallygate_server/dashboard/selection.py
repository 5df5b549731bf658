"""What a visitor is looking at. All of it is in the URL, so any view can be shared."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any, Self

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.dashboard import addresses
from tallygate_server.refusal import Refusal

PRESETS = {"today": 1, "7d": 7, "30d": 30, "90d": 90, "365d": 365}
_DEFAULT_PRESET = "30d"
EARLIEST_DAY = date(2000, 1, 1)
_MOST_DAYS = 3660


@dataclass(frozen=True)
class Selection:
    path: str
    today: date
    since: date
    until: date
    # Empty for custom days. A link with a preset moves on with the calendar.
    preset: str
    # An empty value stands for "has no value".
    filters: Mapping[str, str] = field(default_factory=dict)
    metric: str = ""
    table: str = ""

    @classmethod
    def read(
        cls, path: str, query: Mapping[str, str], filters: Collection[str], today: date
    ) -> Self:
        rest = dict(query)
        preset, since, until = (rest.pop(name, "") for name in ("range", "since", "until"))
        metric, table = rest.pop("metric", ""), rest.pop("table", "")
        for name in rest:
            if name not in filters:
                known = f"it filters by {', '.join(filters)}" if filters else "it has none"
                raise invalid(name[:40], f"this page has no filter {name[:40]!r}; {known}")
        if preset and (since or until):
            raise invalid("range", "give either range, or since and until")
        if not (since or until):
            preset = preset or _DEFAULT_PRESET
            require_one_of("range", preset, PRESETS)
        last = _day(until, "until") if until else today
        days = PRESETS[preset or _DEFAULT_PRESET]
        first = _day(since, "since") if since else last - timedelta(days - 1)
        if first > last:
            raise invalid("since", f"the first day ({first}) is after the last ({last})")
        if (last - first).days >= _MOST_DAYS:
            raise invalid("since", f"a page covers {_MOST_DAYS:,} days at most")
        return cls(path, today, first, last, preset, rest, metric, table)

    @property
    def days(self) -> list[date]:
        return [self.since + timedelta(n) for n in range((self.until - self.since).days + 1)]

    @property
    def previous(self) -> Self:
        """As many days, ending on the day before these begin."""
        length = self.until - self.since + timedelta(1)
        return replace(self, since=self.since - length, until=self.until - length, preset="")

    @property
    def view_parameters(self) -> dict[str, str]:
        """All but the days."""
        shown = {"metric": self.metric, "table": self.table}
        return {**self.filters, **{name: value for name, value in shown.items() if value}}

    def link(self, **changes: Any) -> str:
        wanted = replace(self, **changes)
        days = {"since": str(wanted.since), "until": str(wanted.until)}
        if wanted.preset:
            days = {} if wanted.preset == _DEFAULT_PRESET else {"range": wanted.preset}
        return addresses.link(wanted.path, (days | wanted.view_parameters).items())

    def link_to_page(self, path: str) -> str:
        """Each page reads other records, so only the days go along."""
        return self.link(path=path, filters={}, metric="", table="")

    def link_without(self, name: str) -> str:
        return self.link(filters={key: text for key, text in self.filters.items() if key != name})


def invalid(name: str, message: str) -> Refusal:
    return Refusal(pb.REASON_INVALID_VALUE, message, name)


def require_one_of(name: str, value: str, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise invalid(name, f"{name} must be one of {', '.join(allowed)}; not {value[:40]!r}")


def _day(text: str, name: str) -> date:
    try:
        found = date.fromisoformat(text)
    except ValueError:
        raise invalid(name, f"{name} must be a day written YYYY-MM-DD, not {text[:40]!r}") from None
    if found < EARLIEST_DAY:
        raise invalid(name, f"{name} must be {EARLIEST_DAY} or later")
    return found
