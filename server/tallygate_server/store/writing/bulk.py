"""Inserts many rows in a few statements, and tells which of them were new."""

import sqlite3
from collections.abc import Sequence
from functools import cache
from itertools import chain, compress
from operator import itemgetter
from types import NoneType
from typing import Any, cast

import msgspec
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from tallygate_server.store import sql, tables
from tallygate_server.store.columns import JSON
from tallygate_server.store.rollups import changes
from tallygate_server.store.tables import Row

_SQLITE_MOST_ROWS = 256

# Without these, sqlite3 raises and catches an AttributeError for each such value that it binds.
sqlite3.register_adapter(NoneType, lambda _: None)
sqlite3.register_adapter(bool, int)


def insert_new(connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> list[bool]:
    """For each row, whether it was stored. Of rows with one key, the first wins."""
    insert = _insert_sqlite if sql.is_sqlite(connection) else _insert_postgresql
    new_keys = insert(connection, table, rows)
    if new_keys is None:
        changes.note_inserts(connection, table, rows)
        return [True] * len(rows)
    key_names, stored = table.primary_key.columns.keys(), []
    for row in rows:
        key = tuple(row[name] for name in key_names)
        stored.append(key in new_keys)
        new_keys.discard(key)
    changes.note_inserts(connection, table, list(compress(rows, stored)))
    return stored


def _insert_sqlite(
    connection: sa.Connection, table: sa.Table, rows: Sequence[Row]
) -> set[tuple[Any, ...]] | None:
    """Return the new keys, or None when all were new.

    Unlike executemany, a statement of many rows runs without taking the GIL for each.
    Their sizes are powers of two, so that a few prepared statements serve every commit.
    """
    values_of = itemgetter(*tables.row_keys(table))
    driver = cast("sqlite3.Connection", connection.connection.driver_connection)
    # Before SQLite 3.32, a statement takes 999 values by default.
    fitting = driver.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // len(table.columns)
    start = inserted = 0
    while start < len(rows):
        size = 1 << min(_SQLITE_MOST_ROWS, fitting, len(rows) - start).bit_length() - 1
        values = tuple(chain.from_iterable(map(values_of, rows[start : start + size])))
        inserted += connection.exec_driver_sql(_sqlite_statement(table, size), values).rowcount
        start += size
    if inserted == len(rows):
        return None
    # Nobody else writes during this transaction, so the highest rowids are these rows.
    newest = sa.select(*table.primary_key).order_by(sa.text("rowid DESC")).limit(inserted)
    keys = sql.json_list(connection, sql.json_tuple(connection, *newest.subquery().columns))
    return set(map(tuple, msgspec.json.decode(connection.scalars(sa.select(keys)).one())))


def _insert_postgresql(
    connection: sa.Connection, table: sa.Table, rows: Sequence[Row]
) -> set[tuple[Any, ...]] | None:
    # In key order, or two cores with overlapping rows would deadlock. The sort is stable.
    ordered = sorted(rows, key=itemgetter(*table.primary_key.columns.keys()))
    document = msgspec.json.encode(ordered).decode()
    with connection.exec_driver_sql(_postgresql_statement(table), (document,)) as result:
        return None if result.rowcount == len(rows) else set(map(tuple, result))


def _names(columns: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in columns)


@cache
def _sqlite_statement(table: sa.Table, size: int) -> str:
    row = f"({', '.join('?' * len(table.columns))})"
    # OR FAIL spares SQLite a journal for the statement. A failure rolls the transaction back.
    return (
        f"INSERT OR FAIL INTO {table.name} ({_names(table.columns.keys())})"
        f" VALUES {', '.join([row] * size)} ON CONFLICT DO NOTHING"
    )


@cache
def _postgresql_statement(table: sa.Table) -> str:
    dialect = postgresql.dialect()  # type: ignore[no-untyped-call]
    selected, declared = [], []
    for column in table.columns:
        is_json = column.type is JSON  # it arrives as a JSON string, to be read once more
        selected.append(f'"{column.name}"::jsonb' if is_json else f'"{column.name}"')
        declared.append(f'"{column.name}" {"text" if is_json else column.type.compile(dialect)}')
    return (
        f"INSERT INTO {table.name} ({_names(table.columns.keys())})"
        f" SELECT {', '.join(selected)}"
        f" FROM json_to_recordset(%s::json) AS batch ({', '.join(declared)})"
        f" ON CONFLICT DO NOTHING RETURNING {_names(table.primary_key.columns.keys())}"
    )
