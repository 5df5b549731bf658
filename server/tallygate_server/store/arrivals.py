"""Reads records and refusals by when they were received.

Record tables are indexed by `day` and then by receipt, and a record's own clock gives its day.
So what arrived just now can lie at the end of any day, and each day is looked up by name.
"""

from datetime import date, datetime, time, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from tallygate_server.store.columns import instant
from tallygate_server.store.counts import Key
from tallygate_server.store.tables import Row, ingest_counts, row_keys
from tallygate_server.store.upkeep.conditions import Condition


class Refused(NamedTuple):
    key: Key
    items: int
    last_at: str


def newest(
    connection: sa.Connection,
    table: sa.Table,
    condition: Condition,
    since: str,
    today: str,
    limit: int,
) -> list[Row]:
    """The records last received, from `since` on, newest first."""
    if not (days := _days_spanned(connection, table)):
        return []
    floor = _floor(connection, table, condition, since, today, limit)
    wanted = sa.select(table).where(
        condition(connection), table.c.day.in_(days), table.c.received_at >= floor
    )
    order = (column.desc() for column in (table.c.received_at, *table.primary_key))
    rows = connection.execute(wanted.order_by(*order).limit(limit))
    return [dict(zip(row_keys(table), row, strict=True)) for row in rows]


def came_often(
    connection: sa.Connection,
    table: sa.Table,
    condition: Condition,
    since: datetime,
    until: datetime,
    times: int,
    apart: timedelta,
) -> bool:
    """Whether records came so many times in a span, each so long after the one before.

    Only records that are dated on the day of their receipt count, which keeps this cheap.
    """
    received_at = table.c.received_at
    first = sa.select(received_at).where(condition(connection)).order_by(received_at).limit(1)
    while times and since < until:
        midnight = datetime.combine(since.date() + timedelta(1), time(), since.tzinfo)
        in_span = received_at.between(instant(since), instant(min(midnight, until)))
        if found := connection.scalar(first.where(table.c.day == str(since.date()), in_span)):
            since, times = datetime.fromisoformat(found) + apart, times - 1
        else:
            since = midnight
    return not times


def refused_lately(connection: sa.Connection, now: datetime) -> list[Refused]:
    """What was rejected or dropped today and yesterday, the last counted first."""
    counts = ingest_counts.c
    wanted = sa.select(*counts[(*Key._fields, "count", "last_at")]).where(
        counts.day >= str(now.date() - timedelta(1)),
        counts.outcome.in_(("rejected", "dropped")),
        counts.last_at.is_not(None),
    )
    rows = connection.execute(wanted.order_by(counts.last_at.desc(), *ingest_counts.primary_key))
    return [Refused(Key._make(key), count, last_at) for *key, count, last_at in rows]


def _floor(
    connection: sa.Connection,
    table: sa.Table,
    condition: Condition,
    since: str,
    today: str,
    limit: int,
) -> str:
    """A time from which there are `limit` records, or else `since`. It spares sorting them all.

    Most records are dated on the day that they arrive, so the last days are tried first.
    """
    day, received_at = table.c.day, table.c.received_at
    times = sa.select(received_at).where(condition(connection), received_at >= since)
    latest_day = sa.select(day).order_by(day.desc()).limit(1)
    found: list[str] = []
    each = connection.scalar(latest_day.where(day <= today))
    while each and each >= since[:10] and len(found) < limit:
        of_day = times.where(day == each).order_by(received_at.desc()).limit(limit - len(found))
        found += connection.scalars(of_day)
        each = connection.scalar(latest_day.where(day < each))
    return min(found) if len(found) == limit else since


def _days_spanned(connection: sa.Connection, table: sa.Table) -> list[str]:
    """No client's clock is believed before 2020, so these are a few thousand at most."""
    ends = [connection.scalar(sa.select(end(table.c.day))) for end in (sa.func.min, sa.func.max)]
    if not all(ends):
        return []
    first, last = (date.fromisoformat(end).toordinal() for end in ends)
    return [str(date.fromordinal(number)) for number in range(first, last + 1)]
