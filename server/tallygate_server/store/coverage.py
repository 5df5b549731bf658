"""Which days have records or history, found in a few look-ups of a table's index by day."""

from typing import NamedTuple

import sqlalchemy as sa

from tallygate_server.store.history import ledgers, sheets
from tallygate_server.store.history.ledgers import Subject
from tallygate_server.store.history.spans import EVER, Span, moved
from tallygate_server.store.reports.engine.report import Kept

# A client with a wrong clock dates records long before all others. They must not make the silence
# in between pass for a time of no use.
_LONGEST_SILENCE_DAYS = 14


class Coverage(NamedTuple):
    kept_since: str
    first_day: str = ""
    covered_since: str = ""


def of(connection: sa.Connection, subject: Subject, kept: Kept | None, today: str) -> Coverage:
    ledger, day = ledgers.load(connection, subject), subject.table.c.day
    in_history = sheets.days(connection, subject)

    def days_at(end: int, span: Span) -> list[str]:
        """The first (0) or last (-1) day of the span with records, and that with history."""
        one_day = sa.select(day).where(subject.records, day.between(*span)).limit(1)
        recorded = connection.scalars(one_day.order_by(day.desc() if end else day)).all()
        return [days[end] for days in (recorded, list(filter(span.has, in_history))) if days]

    kept_since = kept.first_whole_day if kept else EVER.first
    if ledger.purged_to:  # perhaps under a shorter retention
        kept_since = max(kept_since, moved(ledger.purged_to, 1))
    if not (first := min(days_at(0, EVER), default="")):
        return Coverage(kept_since)
    start = max(days_at(-1, Span(first, today)), default=first)
    while start > first:
        earlier = min(days_at(0, Span(moved(start, -_LONGEST_SILENCE_DAYS), start)), default=start)
        if earlier == start:
            break
        start = earlier
    # The first records can have come at any hour of their day.
    return Coverage(kept_since, first, moved(max(start, ledger.unknown_to), 1))
