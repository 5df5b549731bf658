"""What every insert and every deletion of records does, in its own transaction, for rollups."""

from collections.abc import Sequence

import sqlalchemy as sa

from tallygate_server.store import summaries, tables
from tallygate_server.store.tables import Row


def note_inserts(connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> None:
    if table is tables.analytics_events:
        summaries.mark_changed(connection, {row["day"] for row in rows})


def clear_for_deletion(
    connection: sa.Connection, table: sa.Table, doomed: sa.ColumnElement[bool]
) -> bool:
    """Remove the rollups of records that are about to be deleted, since they hold ids.

    False means that some are left: commit without deleting, and ask again.
    """
    days = sa.select(table.c.day).where(doomed).distinct()
    if table is tables.analytics_events and (found := list(connection.scalars(days))):
        summaries.discard(connection, found)
    return True
