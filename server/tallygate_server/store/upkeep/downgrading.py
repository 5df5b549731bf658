"""Finds out which records a downgrade would drop, before it runs."""

import io
import re

import sqlalchemy as sa

from tallygate_server.store import schema, tables
from tallygate_server.store.database import Database


def doomed_tables(database: Database, revision: str) -> list[str]:
    """The tables that hold records or their history, and that the downgrade's own SQL drops."""
    from alembic import command

    with database.reading() as connection:
        if (current := schema.current_revision(connection)) is None:
            return []
    config = schema.alembic_config(database)
    config.output_buffer = script = io.StringIO()
    command.downgrade(config, f"{current}:{revision}", sql=True)
    dropped = set(re.findall(r"DROP TABLE (?:IF EXISTS )?(\w+)", script.getvalue()))
    # SQLite alters a table by copying it, dropping it and renaming the copy.
    dropped -= set(re.findall(r"RENAME TO (\w+)", script.getvalue()))
    with database.reading() as connection:
        return [
            table.name
            for table in (*tables.RECORD_TABLES, tables.history_totals)
            if table.name in dropped and connection.scalar(sa.select(1).select_from(table).limit(1))
        ]
