"""Compares a database with the schema that this release expects, and says what differs."""

import warnings
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from tallygate_server.store.database import Database
from tallygate_server.store.tables import metadata

VIEWS = ("report_pings", "report_installs", "report_install_events", "report_app_events")
# Comments are written in the revisions alone, and a DBA may reword them.
COMPARED = ("alembic.autogenerate.*", "~alembic.autogenerate.comments")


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
        options = {"include_object": is_our_concern, "autogenerate_plugins": COMPARED}
        found = compare_metadata(MigrationContext.configure(connection, opts=options), metadata)
        changes = (each for group in found for each in (group if type(group) is list else [group]))
        worded = [_in_words(change, connection.dialect) for change in changes]
        return [*worded, *_of_keys_and_views(sa.inspect(connection))]


def _of_keys_and_views(inspector: sa.Inspector) -> Iterator[str]:
    """Alembic compares neither."""
    keys = inspector.get_multi_pk_constraint(filter_names=list(metadata.tables))
    for (_, table), key in keys.items():
        expected = metadata.tables[table].primary_key.columns.keys()
        if key["constrained_columns"] != expected:
            yield f"the table {table} should have the primary key ({', '.join(expected)})"
    present = inspector.get_view_names()
    yield from (f"the view {view} is missing" for view in VIEWS if view not in present)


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
    return f"Alembic reports {change[0]}: run `alembic check` for the details"


def _place(key: sa.Index | sa.UniqueConstraint | sa.ForeignKeyConstraint) -> str:
    table = key.table.name if key.table is not None else ""
    return f"{table} ({', '.join(column.name for column in key.columns)})"
