"""Chooses records by their time of receipt, so that history and a report count each one once."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import date, timedelta

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.query import Query
from tallygate_server.store.reports.engine.sources import Source, column_name


class ByReceipt(Reader):
    """Heeds a query's `outside` and `received_before`."""

    def __init__(self, reader: Reader) -> None:
        super().__init__(reader.connection, use_rollups=reader._use_rollups)
        self.slices_read = reader.slices_read

    def _legs(
        self, source: Source, query: Query, names: Collection[str]
    ) -> Iterator[tuple[sql.Select, bool]]:
        """Rollups know no times of receipt, so they serve only the days where none matters."""
        mark = query.outside if query.outside and query.since <= query.outside.last_day else None
        if query.until_time or not (mark or query.received_before):
            yield from super()._legs(source, query, names)
            return
        if mark and mark.last_day < query.until and not query.received_before:
            morrow = str(date.fromisoformat(mark.last_day) + timedelta(1))
            yield from super()._legs(source, replace(query, since=morrow), names)
            query = replace(query, until=mark.last_day)
        rows = source.rows({*names, "received_at"}, query).subquery()
        day, received_at = rows.c["day", "received_at"]
        chosen = sa.select(*(rows.c[column_name(name)] for name in names))
        if mark:
            chosen = chosen.where((day > mark.last_day) | (received_at >= mark.received_before))
        if query.received_before:
            chosen = chosen.where(received_at < query.received_before)
        yield chosen, False
