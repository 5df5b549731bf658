"""Compares a database with the schema that this release expects, and says what differs."""

import warnings
from typing import Any

import sqlalchemy as sa

from tallygate_server.store.database import Database
from tallygate_server.store.tables import metadata


def is_our_concern(item: Any, name: str | None, kind: str, reflected: bool, ours: Any) -> bool:
    """Alembic's `include_object`. It passes over the tables and indexes that a DBA has added.

    A unique index is no such thing: records that repeat its columns would be lost as duplicates.
    """
    if not reflected or ours is not None:
        return True
    return kind != "table" and (kind != "index" or bool(item.unique))


def differences(database: Database) -> list[str]:
    from alembic.autogenerate import compare_metadata
    from alembic.migration import MigrationContext

    with database.reading() as connection, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about indexes on expressions, which are not ours
        context = MigrationContext.configure(connection, opts={"include_object": is_our_concern})
        found = compare_metadata(context, metadata)
        changes = (each for group in found for each in (group if type(group) is list else [group]))
        return [_in_words(change, connection.dialect) for change in changes]


def _in_words(change: tuple[Any, ...], dialect: sa.Dialect) -> str:
    match change:
        case ("add_table", table):
            return f"the table {table.name} is missing"
        case ("add_column", _, table, column):
            return f"the column {table}.{column.name} is missing"
        case ("remove_column", _, table, column):
            return f"the column {table}.{column.name} is not Tallygate's"
        case ("add_index", index):
            return f"the index {index.name} on {_place(index)} is missing"
        case ("remove_index" | "remove_constraint", key) if getattr(key, "unique", True):
            return f"a second unique key on {_place(key)} would make records count as duplicates"
        case ("remove_index", index):
            return f"the index {index.name} has other columns than expected: {_place(index)}"
        case ("remove_fk", key):
            return f"a foreign key on {_place(key)} would make the database refuse records"
        case ("modify_type", _, table, column, _, found, expected):
            found, expected = found.compile(dialect), expected.compile(dialect)
            return f"the column {table}.{column} has the type {found}, and should have {expected}"
        case ("modify_nullable", _, table, column, _, _, is_nullable):
            return f"the column {table}.{column} should {'allow' if is_nullable else 'forbid'} null"
        case ("modify_comment", _, table, column, *_):
            return f"the comment on {table}.{column} has been changed"
        case ("add_table_comment" | "remove_table_comment", table, *_):
            return f"the comment on {table.name} has been changed"
    return f"Alembic reports {change[0]}: run `alembic check` for the details"


def _place(key: sa.Index | sa.UniqueConstraint | sa.ForeignKeyConstraint) -> str:
    table = key.table.name if key.table is not None else ""
    return f"{table} ({', '.join(column.name for column in key.columns)})"
