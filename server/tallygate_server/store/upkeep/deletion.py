"""Retention and erasure: a reader finds the rows, and the writer deletes a few at a time.

Each batch repeats the condition, so several cores can purge at once, and a key that was
stored anew in the meantime stays.
"""

import asyncio
import json
from collections.abc import Callable
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database
from tallygate_server.store.rollups import changes
from tallygate_server.store.upkeep import finding, room
from tallygate_server.store.upkeep.conditions import Condition, Rows
from tallygate_server.store.writing.writer import Writer

# Runs in the transaction of a batch, before the rows that meet the condition are deleted.
Witness = Callable[[sa.Connection, Rows], None]
_Key = list[Any]

_KEYS_PER_SCAN = 20_000
_KEYS_PER_DELETE = 125


async def purge(database: Database, writer: Writer, table: sa.Table, cutoff: datetime) -> int:
    """Delete what was received before the cutoff."""
    return await delete(database, writer, table, lambda _: table.c.received_at < instant(cutoff))


async def delete(
    database: Database,
    writer: Writer,
    table: sa.Table,
    condition: Condition,
    witness: Witness | None = None,
) -> int:
    """Delete the records that meet the condition, which needs no index, and say how many."""
    deleted = 0
    for days in await database.scan(finding.stretches, table):
        while keys := await database.scan(_find, table, days, condition):
            throttle = database.throttle()
            for start in range(0, len(keys), _KEYS_PER_DELETE):
                batch = keys[start : start + _KEYS_PER_DELETE]
                count = None
                while count is None:
                    count = await writer.transact(_delete_batch, table, batch, condition, witness)
                    if database.file and room.is_tight(database.file):
                        await writer.outside_transaction(room.empty_log)
                    await asyncio.sleep(throttle.pause_sec())
                deleted += count
            if len(keys) < _KEYS_PER_SCAN:
                break
    return deleted


def _find(
    connection: sa.Connection, table: sa.Table, days: finding.Stretch, condition: Condition
) -> list[_Key]:
    """In the index's order of receipt: such rows are neighbours, so a batch rewrites few pages."""
    keys = sa.select(*table.primary_key).where(days, condition(connection))
    return sql.fetch(connection, keys.limit(_KEYS_PER_SCAN))


def _delete_batch(
    connection: sa.Connection,
    table: sa.Table,
    keys: list[_Key],
    condition: Condition,
    witness: Witness | None,
) -> int | None:
    """None if the transaction went to removing these records' rollups, and must be repeated."""
    # Inside a function, the condition cannot draw the planner to an index other than the key's.
    still_meant = sa.func.coalesce(condition(connection), sa.false(), type_=sa.Boolean)
    doomed = sa.and_(_has_one_of(connection, table, keys), still_meant)
    if not changes.clear_for_deletion(connection, table, doomed):
        return None
    if witness:
        witness(connection, doomed)
    return connection.execute(sa.delete(table).where(doomed)).rowcount


def _has_one_of(connection: sa.Connection, table: sa.Table, keys: list[_Key]) -> Rows:
    """By the whole key, since any number of rows may share its first column."""
    columns = list(table.primary_key)
    if not sql.is_sqlite(connection):
        return sa.tuple_(*columns).in_(keys)
    # For a list of tuples SQLite reads the whole table; for a join it searches the key.
    wanted = sa.func.json_each(json.dumps(keys)).table_valued("value")
    found = table.alias("found")
    same_key = (
        found.c[column.name] == sa.func.json_extract(wanted.c.value, f"$[{position}]")
        for position, column in enumerate(columns)
    )
    # An outer join fixes the order of the two loops.
    joined = wanted.outerjoin(found, sa.and_(*same_key))
    rowids = sa.select(sa.literal_column("found.rowid", sa.Integer)).select_from(joined)
    return sa.literal_column(f"{table.name}.rowid", sa.Integer).in_(rowids)
