"""The few expressions that SQLite and PostgreSQL spell differently."""

import secrets
from collections.abc import Collection
from typing import Any

import msgspec
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

Expression = sa.ColumnElement[Any]
Select = sa.Select[*tuple[Any, ...]]


class _Either(FunctionElement[Any]):
    inherit_cache = True


@compiles(_Either)
def _spell(element: _Either, compiler: SQLCompiler, **options: Any) -> str:
    on_sqlite, on_postgresql = element.clauses
    spelling = on_sqlite if compiler.dialect.name == "sqlite" else on_postgresql
    return f"({compiler.process(spelling, **options)})"


def either(*, on_sqlite: Expression, on_postgresql: Expression) -> Expression:
    """An expression for a declaration, which is made before the database is known."""
    return _Either(on_sqlite, on_postgresql)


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


def rows_as_json(connection: sa.Connection, query: Select) -> Expression:
    """All rows of a query of texts, days and numbers, in no order, as one text."""
    each = json_tuple(connection, *query.subquery().columns)
    return sa.select(as_text(json_list(connection, each))).scalar_subquery()


def fetch(connection: sa.Connection, query: Select) -> list[list[Any]]:
    text = connection.scalars(sa.select(rows_as_json(connection, query))).one()
    return msgspec.json.decode(text, type=list[list[Any]])


def worked_out_once(connection: sa.Connection, query: Select) -> Select:
    """Unless a subquery has an offset, SQLite repeats its expressions wherever they are used."""
    return query.offset(0) if is_sqlite(connection) else query


def one_of(column: Expression, numbers: Collection[int]) -> sa.ColumnElement[bool]:
    """Written into the statement, since there may be more than it can have parameters."""
    return column.in_(sa.bindparam(None, sorted(numbers), sa.BigInteger, literal_execute=True))


def random_id() -> int:
    """Never 0, and small enough for any reader of JSON."""
    return secrets.randbits(52) + 1
