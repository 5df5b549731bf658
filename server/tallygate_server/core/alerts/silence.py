"""The condition that a steady source has fallen silent. A source is a contract's route or an app.

A silence counts only if the same hours were busy a day earlier, and a week earlier too. So a
source that rests every night or every weekend raises no alert by doing so.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

import sqlalchemy as sa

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

    table: Table
    rows: conditions.Condition
    last_at: datetime | None = None
    looked_at: datetime | None = None
    usual_silence: timedelta = timedelta(0)

    def look(self, connection: sa.Connection, now: datetime) -> None:
        since = instant(self.looked_at - _COMMIT_LAG if self.looked_at else now - _WEEK)
        for row in arrivals.newest(connection, self.table, self.rows, since, str(now.date()), 1):
            self.last_at = datetime.fromisoformat(row["received_at"])
            self.usual_silence = timedelta(0)
        self.looked_at = now

    def is_oddly_silent(self, connection: sa.Connection, now: datetime) -> bool:
        if (last_at := self.last_at) is None:
            return False
        if now - last_at < max(_SHORTEST, self.usual_silence + _JUDGE_AGAIN_AFTER):
            return False

        def came(since: datetime, until: datetime, times: int = _TIMES) -> bool:
            return arrivals.came_often(
                connection, self.table, self.rows, since, until, times, _APART
            )

        is_odd = came(last_at - _DAY, now - _DAY) and (
            came(last_at - _WEEK, now - _WEEK)
            or not came(now - 2 * _WEEK, now - _WEEK, times=1)  # it is not a week old
        )
        if not is_odd:
            self.usual_silence = now - last_at
        return is_odd


def condition(database: Database, app_names: Callable[[], Iterable[str]]) -> Condition:
    known: dict[str, _Source] = {}

    def check(connection: sa.Connection, now: datetime, firing: Firing) -> Findings:
        findings = {}
        for name, source in known.items():
            source.look(connection, now)
            if name in firing:
                if source.last_at is None or source.last_at < firing[name]:
                    findings[name] = f"Still no record has come from {name}."
            elif source.is_oddly_silent(connection, now):
                findings[name] = (
                    f"No record has come from {name} since {source.last_at:%Y-%m-%d %H:%M} UTC,"
                    " although it is usually busy in these hours."
                )
        return findings

    async def find(now: datetime, firing: Firing) -> Findings:
        nonlocal known
        known = {name: known.get(name, new) for name, new in _sources(app_names()).items()}
        return await database.scan(check, now, firing)

    return Condition(
        name="source_silent",
        find=find,
        cleared="The silence of {} is over.".format,
        every_sec=20,
        # After an outage of the gateway itself, clients and the spool get time to deliver.
        raise_after=timedelta(minutes=1),
    )


def _sources(app_names: Iterable[str]) -> dict[str, _Source]:
    sources = {}
    for kind in KINDS:
        if "app" not in kind.table.columns:
            sources[kind.route] = _Source(kind.table, conditions.everything)
            continue
        for app in app_names:
            of_app = conditions.holding(kind.table.c.app, None, app)
            sources[f"app {inert(app)}"] = _Source(kind.table, of_app)
    return sources
