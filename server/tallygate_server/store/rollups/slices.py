"""Which slices exist, which of them a report may read, and which records they leave over."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise

import sqlalchemy as sa

from tallygate_server.store import sql, tables
from tallygate_server.store.columns import instant
from tallygate_server.store.tables import rollup_marks as marks
from tallygate_server.store.tables import rollup_slices as slices

_LOCK = 0x7A119  # any number that no other lock of ours has
_ABANDONED_AFTER = timedelta(minutes=2)
_SPANS_PER_CONDITION = 200  # SQLite refuses an expression that is 1,000 terms deep

spoils = sa.and_(
    marks.c.table_name == slices.c.table_name,
    marks.c.day == slices.c.day,
    marks.c.first_at <= slices.c.last_at,
)
_IS_SPOILED = sa.exists().where(spoils).correlate(slices)


@dataclass
class Coverage:
    """The slices that can stand in for a table's records over a range of days."""

    table: sa.Table
    since: str
    until: str
    ids: list[int] = field(default_factory=list)
    # For each day that has slices, in order, the time of receipt up to which they reach.
    reach: dict[str, str] = field(default_factory=dict)

    def leftovers(self) -> list[sa.ColumnElement[bool]]:
        """Conditions of which each record of the range that is in no slice meets exactly one."""
        day, received_at = self.table.c["day", "received_at"]
        spans: list[sa.ColumnElement[bool]]
        spans = [(day == each) & (received_at > at) for each, at in self.reach.items()]
        edges = [_number(self.since) - 1, *map(_number, self.reach), _number(self.until) + 1]
        spans += (day.between(_day(a + 1), _day(b - 1)) for a, b in pairwise(edges) if b - a > 1)
        starts = range(0, len(spans), _SPANS_PER_CONDITION)
        return [sa.or_(*spans[start : start + _SPANS_PER_CONDITION]) for start in starts]


def coverage(connection: sa.Connection, table: sa.Table, since: str, until: str) -> Coverage:
    usable = sa.select(slices.c.day, slices.c.last_at, slices.c.slice).where(
        slices.c.table_name == table.name,
        slices.c.day.between(since, until),
        slices.c.is_complete,
        ~_IS_SPOILED,
    )
    found = Coverage(table, since, until)
    for day, last_at, number in sorted(sql.fetch(connection, usable)):
        found.ids.append(number)
        found.reach[day] = instant(datetime.fromisoformat(last_at))
    return found


def all_exist(connection: sa.Connection, ids: set[int]) -> bool:
    found = sa.select(sa.func.count()).where(sql.one_of(slices.c.slice, ids))
    return not ids or connection.scalar(found) == len(ids)


def lock(connection: sa.Connection) -> None:
    """Take turns with every other change to slices, until the commit. Ingest never takes this."""
    if not sql.is_sqlite(connection):
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_LOCK})")


def worth_dropping(table: sa.Table, days: Sequence[str] = ()) -> sa.Select[int]:
    """The slices that are spoiled, or whose builder has died. The last of a day comes first."""
    abandoned = ~slices.c.is_complete & (
        slices.c.begun_at < instant(datetime.now(UTC) - _ABANDONED_AFTER)
    )
    return (
        sa.select(slices.c.slice)
        .where(slices.c.table_name == table.name, _IS_SPOILED | abandoned)
        .where(slices.c.day.in_(days) if days else sa.true())
        .order_by(slices.c.day.desc(), slices.c.last_at.desc())
    )


def drop_one_spoiled(connection: sa.Connection, table: sa.Table, days: Sequence[str] = ()) -> bool:
    """False if there was none. The caller holds the lock."""
    if (number := connection.scalar(worth_dropping(table, days).limit(1))) is None:
        return False
    for holder in (slices, *tables.rollups_of(table)):
        connection.execute(sa.delete(holder).where(holder.c.slice == number))
    return True


def _number(day: str) -> int:
    return date.fromisoformat(day).toordinal()


def _day(number: int) -> str:
    return date.fromordinal(number).isoformat()
