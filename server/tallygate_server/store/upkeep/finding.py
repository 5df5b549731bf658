"""Finds records by any condition, in short reads whose number follows the rows of the table.

Record tables are indexed by day, and clients choose the days. So a table is read in stretches:
a day with many rows is one, and days with few rows share one.
"""

from collections import defaultdict
from collections.abc import Iterable

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.tables import Row
from tallygate_server.store.upkeep.conditions import Condition, id_at

Stretch = sa.ColumnElement[bool]

_ROWS_PER_SHARED_STRETCH = 1000


def stretches(connection: sa.Connection, table: sa.Table) -> list[Stretch]:
    """Conditions on `day`, oldest first. Every possible day meets exactly one."""
    day = table.c.day
    found: list[Stretch] = []
    rest: Stretch = sa.true()
    while last := connection.scalar(
        sa.select(day).where(rest).order_by(day).offset(_ROWS_PER_SHARED_STRETCH).limit(1)
    ):
        found += [sa.and_(rest, day < last), day == last]
        rest = day > last
    return [*found, rest]


def earliest_receipt(connection: sa.Connection, table: sa.Table) -> str | None:
    earliest = sa.select(sa.func.min(table.c.received_at))
    found = (connection.scalar(earliest.where(days)) for days in stretches(connection, table))
    return min(filter(None, found), default=None)


def count(connection: sa.Connection, table: sa.Table, condition: Condition) -> int:
    counting = sa.select(sa.func.count()).select_from(table).where(condition(connection))
    return sum(
        connection.scalars(counting.where(days)).one() for days in stretches(connection, table)
    )


def ids_received_since(
    connection: sa.Connection, column: sa.Column[str], member: str | None, since: str
) -> set[str]:
    ids = sa.select(id_at(connection, column, member).label("id")).distinct()
    recent = ids.where(column.table.c.received_at >= since)
    return {
        found
        for days in stretches(connection, column.table)
        for (found,) in sql.fetch(connection, recent.where(days))
        if found
    }


def stored_keys(connection: sa.Connection, column: sa.Column[str], rows: Iterable[Row]) -> set[str]:
    """The rows' values of `column` with which, and the columns before it, a stored key begins."""
    names = [each.name for each in column.table.primary_key]
    before = names[: names.index(column.name)]
    wanted = defaultdict(set)
    for row in rows:
        wanted[tuple((name, row[name]) for name in before)].add(row[column.name])
    found: set[str] = set()
    for opening, values in wanted.items():
        query = sa.select(column).distinct().filter_by(**dict(opening)).where(column.in_(values))
        found.update(connection.scalars(query))
    return found
