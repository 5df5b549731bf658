"""Reads a table a page at a time, each in its own short transaction."""

from collections.abc import Sequence

import sqlalchemy as sa

from tallygate_server.store.tables import Row, row_keys
from tallygate_server.store.upkeep.conditions import Condition, everything

_PAGE_ROWS = 1000


def next_page(
    connection: sa.Connection,
    table: sa.Table,
    previous: Sequence[Row],
    since: str = "0001-01-01",
    until: str = "9999-12-31",
    condition: Condition = everything,
) -> list[Row]:
    """The records after the previous page, by day and then by time of receipt."""
    order = [table.c.day, table.c.received_at, *table.primary_key]
    if previous:
        last = [sa.literal(previous[-1][column.name], column.type) for column in order]
        start = sa.tuple_(*order) > sa.tuple_(*last)
    else:
        start = table.c.day >= since
    wanted = sa.select(table).where(condition(connection), start, table.c.day <= until)
    page = wanted.order_by(*order).limit(_PAGE_ROWS)
    names = row_keys(table)
    return [dict(zip(names, row, strict=True)) for row in connection.execute(page).all()]
