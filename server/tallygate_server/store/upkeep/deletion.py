"""Retention and erasure: a reader finds the rows, and the writer deletes a few at a time.

Each batch repeats the condition, so several cores can purge at once, and a key that was
stored anew in the meantime stays.
"""

import asyncio
from collections.abc import Callable
from datetime import datetime

import msgspec
import sqlalchemy as sa

from tallygate_server.store import sql, summaries, tables
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database
from tallygate_server.store.writing.writer import Writer

Condition = Callable[[sa.Connection], sa.ColumnElement[bool]]

_KEYS_PER_SCAN = 20_000
_KEYS_PER_DELETE = 125


async def purge(database: Database, writer: Writer, table: sa.Table, cutoff: datetime) -> int:
    """Delete what was received before the cutoff."""
    return await _delete(database, writer, table, lambda _: table.c.received_at < instant(cutoff))


async def erase(
    database: Database, writer: Writer, column: sa.Column[str], member: str | None, value: str
) -> int:
    """Delete the records that have this value in the column, or in that member of its JSON."""

    def holds_value(connection: sa.Connection) -> sa.ColumnElement[bool]:
        return (sql.json_member(connection, column, member) if member else column) == value

    return await _delete(database, writer, column.table, holds_value)


async def _delete(database: Database, writer: Writer, table: sa.Table, condition: Condition) -> int:
    """Day by day, so that no read is long and analytics need no index on their ids."""
    deleted = 0
    for day in await database.scan(lambda connection: list(sql.days_of(connection, table))):
        while keys := await database.scan(_find, table, day, condition):
            throttle = database.throttle()
            for start in range(0, len(keys), _KEYS_PER_DELETE):
                batch = keys[start : start + _KEYS_PER_DELETE]
                deleted += await writer.transact(_delete_batch, table, batch, condition)
                await asyncio.sleep(throttle.pause_sec())
    return deleted


def _find(connection: sa.Connection, table: sa.Table, day: str, condition: Condition) -> list[str]:
    found = (
        sa.select(table.primary_key.columns[0].label("key"))
        .where(table.c.day == day, condition(connection))
        .limit(_KEYS_PER_SCAN)
        .subquery()
    )
    keys = connection.scalars(sa.select(sql.as_text(sql.json_list(connection, found.c.key)))).one()
    # Still in order of receipt: such rows are neighbours, so a batch rewrites few pages.
    return list(dict.fromkeys(msgspec.json.decode(keys, type=list[str])))


def _delete_batch(
    connection: sa.Connection, table: sa.Table, keys: list[str], condition: Condition
) -> int:
    doomed = sa.and_(table.primary_key.columns[0].in_(keys), condition(connection))
    days: list[str] = []
    if table is tables.analytics_events:
        days += connection.scalars(sa.select(table.c.day).where(doomed).distinct())
    deleted = connection.execute(sa.delete(table).where(doomed)).rowcount
    if days:
        summaries.discard(connection, days)
    return deleted
