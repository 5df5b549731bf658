"""Which days a table has records for, found in a few look-ups of its index by day."""

from datetime import date, timedelta
from typing import NamedTuple

import sqlalchemy as sa

# A client with a wrong clock dates records long before all others. They must not make the silence
# in between pass for a time of no use.
_LONGEST_SILENCE = timedelta(14)


class Coverage(NamedTuple):
    first_day: str = ""
    covered_since: str = ""


def of(
    connection: sa.Connection, table: sa.Table, which: sa.ColumnElement[bool], today: str
) -> Coverage:
    day = table.c.day
    one_day = sa.select(day).where(which).limit(1)
    if not (first := connection.scalar(one_day.order_by(day))):
        return Coverage()
    start = connection.scalar(one_day.where(day <= today).order_by(day.desc())) or first
    while start > first:
        earlier = connection.scalar(
            one_day.where(day >= _moved(start, -_LONGEST_SILENCE)).order_by(day)
        )
        if earlier is None or earlier >= start:
            break
        start = earlier
    # The first records can have come at any hour of their day.
    return Coverage(first, _moved(start, timedelta(1)))


def _moved(day: str, by: timedelta) -> str:
    return str(date.fromisoformat(day) + by)
