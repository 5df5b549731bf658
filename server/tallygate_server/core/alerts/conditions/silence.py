"""A source that was steady falls silent. A source is a kind of record, or one app.

The silent span is compared with the same span of the clock on each of the last seven days. A
night or a weekend was as quiet on one of those, and so raises nothing.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from tallygate_server.core.alerts.condition import Condition, Findings, Firing, inert
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.services.exporting import belongs_to_apps, kind_name
from tallygate_server.store import arrivals
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database
from tallygate_server.store.tables import Row, Table

_SHORTEST = timedelta(hours=1)
_LONGEST = timedelta(days=4)  # a long weekend; whatever was steady has been missed by then
_DAYS_COMPARED = 7
# A batch or a burst is one arrival, or one user's habits would pass for steady traffic.
_FEWEST_ARRIVALS = 10
_ARRIVALS_APART = timedelta(minutes=5)
_COMPARE_AGAIN_AT = 1.1  # times the span that was last compared
_COMMITTED_WITHIN = timedelta(seconds=30)
_APP = "app "


class _Source(NamedTuple):
    table: Table
    having: Row


@dataclass
class _Known:
    """What earlier checks found out, so that no check searches the same records again."""

    searched_until: datetime
    last_heard: datetime | None = None
    span_compared: timedelta = timedelta(0)
    was_steady: bool = False


def source_silent(database: Database, app_names: Callable[[], Iterable[str]]) -> Condition:
    silence = _Silence(database, app_names)
    return Condition(
        name="source_silent",
        find=silence.find,
        cleared=silence.cleared,
        every_sec=15,
        raise_after=timedelta(seconds=45),  # after an outage, clients and spools get their turn
    )


class _Silence:
    def __init__(self, database: Database, app_names: Callable[[], Iterable[str]]) -> None:
        self._database = database
        self._app_names = app_names
        self._known: dict[str, _Known] = {}

    async def find(self, now: datetime, firing: Firing) -> Findings:
        sources, findings = self._sources(), {}
        self._known = {name: self._known.get(name) or _Known(now - _LONGEST) for name in sources}
        for name, source in sources.items():
            known = self._known[name]
            last = await self._last_heard(source, known, now)
            if name in firing:
                if last is None or last <= firing[name] - _SHORTEST:
                    findings[name] = f"{_named(name)} is still silent."
            elif last and await self._is_missed(source, known, last, now):
                findings[name] = (
                    f"{_named(name)} has fallen silent: no record since {last:%Y-%m-%d %H:%M} UTC."
                    f" On each of the last {_DAYS_COMPARED} days it sent steadily at these hours."
                )
        return findings

    def cleared(self, name: str) -> str:
        return f"{_named(name)} {'is sending again' if name in self._known else 'was deleted'}."

    def _sources(self) -> dict[str, _Source]:
        sources = {}
        for kind in KINDS:
            if belongs_to_apps(kind):
                for app in self._app_names():
                    sources[_APP + app] = _Source(kind.table, {"app": app})
            else:
                sources[kind_name(kind)] = _Source(kind.table, {})
        return sources

    async def _last_heard(self, source: _Source, known: _Known, now: datetime) -> datetime | None:
        """Exact only if it is long enough ago to matter."""
        if known.last_heard is None or now - known.last_heard >= _SHORTEST:
            since = instant(known.searched_until - _COMMITTED_WITHIN)
            for row in await self._database.scan(arrivals.newest, *source, since, instant(now), 1):
                known.last_heard = datetime.fromisoformat(row["received_at"])
                known.span_compared, known.was_steady = timedelta(0), False
            known.searched_until = now
        return known.last_heard

    async def _is_missed(
        self, source: _Source, known: _Known, last: datetime, now: datetime
    ) -> bool:
        span = now - last
        is_due = _SHORTEST <= span <= _LONGEST and span >= known.span_compared * _COMPARE_AGAIN_AT
        if is_due and not known.was_steady:
            known.was_steady = await self._was_steady(source, last, now)
            known.span_compared = span
        return known.was_steady

    async def _was_steady(self, source: _Source, since: datetime, until: datetime) -> bool:
        for days in range(_DAYS_COMPARED, 0, -1):  # the same weekday is the likeliest to be quiet
            span = since - timedelta(days), until - timedelta(days)
            if not await self._database.scan(
                arrivals.came_often, *source, *span, _FEWEST_ARRIVALS, _ARRIVALS_APART
            ):
                return False
        return True


def _named(source: str) -> str:
    is_app = source.startswith(_APP)
    return f'The {"app" if is_app else "source"} "{inert(source.removeprefix(_APP))}"'
