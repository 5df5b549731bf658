"""The condition that a steady source has fallen silent. A source is a contract's route or an app.

A silence counts only if the same hours were busy a day earlier, and a week earlier too. So a
source that rests every night or every weekend raises no alert by doing so.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from tallygate_server.core.alerts.condition import Condition, Findings, Firing, inert
from tallygate_server.core.kinds import KINDS
from tallygate_server.store import arrivals
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database
from tallygate_server.store.tables import Table
from tallygate_server.store.upkeep import conditions

_SHORTEST = timedelta(hours=1)
_DAY, _WEEK = timedelta(days=1), timedelta(days=7)
# A span was busy if records came this often. They must be apart, or one batch would do.
_TIMES, _APART = 10, timedelta(minutes=5)
_COMMIT_LAG = timedelta(minutes=1)
_JUDGE_AGAIN_AFTER = timedelta(minutes=15)


@dataclass
class _Source:
    """It remembers what it has read, since a quiet app's records lie among the busy ones'."""

    database: Database
    table: Table
    rows: conditions.Condition
    last_at: datetime | None = None
    looked_at: datetime | None = None
    usual_silence: timedelta = timedelta(0)

    async def look(self, now: datetime) -> None:
        if self.last_at and now - self.last_at < _SHORTEST:
            return
        since = instant(self.looked_at - _COMMIT_LAG if self.looked_at else now - _WEEK)
        for row in await self.database.scan(
            arrivals.newest, self.table, self.rows, since, str(now.date()), 1
        ):
            self.last_at = datetime.fromisoformat(row["received_at"])
            self.usual_silence = timedelta(0)
        self.looked_at = now

    async def is_oddly_silent(self, now: datetime) -> bool:
        if (last_at := self.last_at) is None:
            return False
        if now - last_at < max(_SHORTEST, self.usual_silence + _JUDGE_AGAIN_AFTER):
            return False
        is_odd = await self._came(last_at - _DAY, now - _DAY) and (
            await self._came(last_at - _WEEK, now - _WEEK)
            or not await self._came(now - 2 * _WEEK, now - _WEEK, times=1)  # not a week old
        )
        if not is_odd:
            self.usual_silence = now - last_at
        return is_odd

    async def _came(self, since: datetime, until: datetime, times: int = _TIMES) -> bool:
        return await self.database.scan(
            arrivals.came_often, self.table, self.rows, since, until, times, _APART
        )


def condition(database: Database, app_names: Callable[[], Iterable[str]]) -> Condition:
    known: dict[str, _Source] = {}

    async def find(now: datetime, firing: Firing) -> Findings:
        nonlocal known
        known = {name: known.get(name, new) for name, new in _sources(database, app_names())}
        findings = {}
        for name, source in known.items():
            await source.look(now)
            if name in firing:
                if source.last_at is None or source.last_at <= firing[name] - _SHORTEST:
                    findings[name] = f"Still no record has come from {_shown(name)}."
            elif await source.is_oddly_silent(now):
                findings[name] = (
                    f"No record has come from {_shown(name)} since"
                    f" {source.last_at:%Y-%m-%d %H:%M} UTC, although these hours are usually busy."
                )
        return findings

    def cleared(name: str) -> str:
        if name in known:
            return f"Records come from {_shown(name)} again."
        return f"The silent {_shown(name)} was deleted."

    return Condition(
        name="source_silent",
        find=find,
        cleared=cleared,
        every_sec=15,
        # After an outage of the gateway itself, clients get time to deliver.
        raise_after=timedelta(seconds=45),
        clear_after=timedelta(seconds=10),  # or one core's outdated check could clear another's
    )


def _sources(database: Database, app_names: Iterable[str]) -> Iterator[tuple[str, _Source]]:
    for kind in KINDS:
        if "app" not in kind.table.columns:
            yield kind.route, _Source(database, kind.table, conditions.everything)
            continue
        for app in app_names:
            of_app = conditions.holding(kind.table.c.app, None, app)
            yield f"app {app}", _Source(database, kind.table, of_app)


def _shown(name: str) -> str:
    """An app's name may look like a host's."""
    return inert(name) if name.startswith("app ") else name
