"""The few expressions that SQLite and PostgreSQL spell differently."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

Expression = sa.ColumnElement[Any]


def is_sqlite(connection: sa.Connection) -> bool:
    return connection.dialect.name == "sqlite"


def upsert(connection: sa.Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    return sqlite.insert(table) if is_sqlite(connection) else postgresql.insert(table)


def json_list(connection: sa.Connection, item: Expression) -> Expression:
    """Aggregate into one JSON array.

    sqlite3 gives up the GIL for every row that it fetches and, beside busy ingest, waits long
    to get it back. Whatever may have many rows is therefore fetched as one.
    """
    return sa.func.json_group_array(item) if is_sqlite(connection) else sa.func.json_agg(item)


def json_tuple(connection: sa.Connection, *items: Expression) -> Expression:
    return sa.func.json_array(*items) if is_sqlite(connection) else sa.func.json_build_array(*items)


def json_member(connection: sa.Connection, column: Expression, key: str) -> Expression:
    if is_sqlite(connection):
        return sa.cast(sa.func.json_extract(column, f"$.{key}"), sa.Text)
    return sa.func.jsonb_extract_path_text(column, key)


def as_text(json: Expression) -> Expression:
    """A `json_list` as text, which is `[]` when it had no rows."""
    return sa.func.coalesce(sa.cast(json, sa.Text), "[]")


def monday_of(connection: sa.Connection, day: Expression) -> Expression:
    if is_sqlite(connection):
        return sa.func.date(day, "weekday 0", "-6 days")
    week = sa.func.date_trunc("week", sa.cast(day, sa.DateTime))
    return sa.cast(sa.cast(week, sa.Date), sa.Text)
