"""Tells a row that an earlier try stored from a true duplicate.

A commit can succeed although its answer is lost. When the rows are then inserted again, they
conflict with themselves, and their time of receipt shows it.
"""

from collections import defaultdict
from collections.abc import Sequence

import sqlalchemy as sa

from tallygate_server.store.tables import Row, Table

_DAYS_PER_QUERY = 500


def stored_by_any_try(
    connection: sa.Connection, table: Table, rows: Sequence[Row], stored_now: list[bool]
) -> list[bool]:
    days: defaultdict[str, set[str]] = defaultdict(set)
    for row, is_new in zip(rows, stored_now, strict=True):
        if not is_new:
            days[row["received_at"]].add(row["day"])
    identity = [*table.primary_key, table.c.received_at]
    found: set[tuple[object, ...]] = set()
    for received_at, of_call in days.items():
        ordered = sorted(of_call)
        for start in range(0, len(ordered), _DAYS_PER_QUERY):
            in_days = table.c.day.in_(ordered[start : start + _DAYS_PER_QUERY])
            query = sa.select(*identity).where(in_days, table.c.received_at == received_at)
            found.update(map(tuple, connection.execute(query)))
    stored = []
    for row, is_new in zip(rows, stored_now, strict=True):
        own = tuple(row[column.name] for column in identity)
        stored.append(is_new or own in found)
        found.discard(own)  # of equal rows in one call, the first is the stored one
    return stored
