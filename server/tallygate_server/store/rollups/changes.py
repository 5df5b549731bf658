"""What every insert and every deletion of records does, in its own transaction, for rollups."""

import secrets
import time
from collections.abc import Sequence

import sqlalchemy as sa

from tallygate_server.store import sql, tables
from tallygate_server.store.rollups import slices
from tallygate_server.store.tables import Row

_MARK = sa.text(
    "INSERT INTO rollup_marks (table_name, day, writer, first_at, stamp)"
    " VALUES (:table_name, :day, :writer, :first_at, :stamp)"
    " ON CONFLICT (table_name, day, writer) DO UPDATE SET stamp = excluded.stamp, first_at = CASE"
    " WHEN excluded.first_at < rollup_marks.first_at THEN excluded.first_at"
    " ELSE rollup_marks.first_at END"
)


def note_inserts(connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> None:
    if not (rows and tables.rollups_of(table)):
        return
    first_of_day: dict[str, str] = {}
    for day, received_at in sorted({(row["day"], row["received_at"]) for row in rows}):
        first_of_day.setdefault(day, received_at)
    _mark(connection, table, first_of_day)


def clear_for_deletion(
    connection: sa.Connection, table: sa.Table, doomed: sa.ColumnElement[bool]
) -> bool:
    """Remove the rollups of records that are about to be deleted, since they hold ids.

    One slice goes at a time, to keep the transaction short. False means that some may be left:
    commit without deleting, and ask again.
    """
    if not tables.rollups_of(table):
        return True
    slices.lock(connection)
    firsts = sa.select(table.c.day, sa.func.min(table.c.received_at)).where(doomed)
    first_of_day = dict(connection.execute(firsts.group_by(table.c.day)).all())
    if not first_of_day:
        return True
    _mark(connection, table, first_of_day)
    return not slices.drop_one_spoiled(connection, table, list(first_of_day))


def _mark(connection: sa.Connection, table: sa.Table, first_of_day: dict[str, str]) -> None:
    shared = {"table_name": table.name, "writer": _writer(connection), "stamp": sql.random_id()}
    connection.execute(
        _MARK, [shared | {"day": day, "first_at": at} for day, at in first_of_day.items()]
    )


def _writer(connection: sa.Connection) -> str:
    """Each connection has marks of its own, so that no commit waits for another core's.

    It starts new ones each minute, since only a mark that has stopped changing can be cleared.
    """
    own_name = connection.info.setdefault("marks_as", secrets.token_hex(8))
    return f"{own_name}-{int(time.time()) // 60}"
