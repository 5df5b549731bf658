"""Keeps a table's rollups up to date, in steps that are short enough to fit between commits.

Any number of cores may do so at once. A slice is entered before its records are read, and its
rows are written only while that entry stands. So whoever changes the records meanwhile finds
the entry and removes it, and nothing that was read before the change is kept.
"""

import asyncio
import time
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from tallygate_server.store import sql, tables
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database
from tallygate_server.store.reports.engine.sources import Source
from tallygate_server.store.rollups import slices
from tallygate_server.store.tables import Row, rollup_marks, rollup_slices
from tallygate_server.store.writing import bulk
from tallygate_server.store.writing.writer import Writer

SLICE_RECORDS = 20_000
# Fewer than this are read as quickly as their rollups, however many days a client scatters over.
FEWEST_RECORDS = 100
# On Citus, a mark shows on the coordinator a moment before its records show on the workers.
SETTLE_SEC = 2.0
# Marks lead to most of the work. The rest is a day that has ended, or what another core left.
_ALL_DAYS_EVERY_SEC = 300
_ROWS_PER_COMMIT = 2000
_MARKS_PER_COMMIT = 1000


class Builder:
    def __init__(self, database: Database, writer: Writer, source: Source) -> None:
        self._database = database
        self._writer = writer
        self._source = source
        self._table = source.table
        self._look_at_all_days_at = 0.0

    async def catch_up(self) -> None:
        marks = await self._database.scan(_marks, self._table)
        days = [day for day, _ in marks]
        if looks_at_all := time.monotonic() >= self._look_at_all_days_at:
            days = ["0001-01-01", "9999-12-31"]
        if not days:
            return
        await self._clear({stamp for _, stamp in marks})
        today = instant(datetime.now(UTC))[:10]
        for day in await self._database.scan(_days_behind, self._table, min(days), max(days)):
            while await self._add_slice(day, is_over=day < today):
                pass
        if looks_at_all:
            self._look_at_all_days_at = time.monotonic() + _ALL_DAYS_EVERY_SEC

    async def _clear(self, stamps: set[int]) -> None:
        """Drop the slices that are spoiled, and then the marks that have these stamps."""
        if stamps and not self._database.file:
            await asyncio.sleep(SETTLE_SEC)
        droppable = slices.worth_dropping(self._table).limit(1)
        while await self._database.scan(lambda connection: connection.scalar(droppable)):
            await self._writer.transact(_drop_spoiled, self._table)
        may_be_more = bool(stamps)
        while may_be_more:
            may_be_more = await self._writer.transact(_delete_marks, self._table, stamps)

    async def _add_slice(self, day: str, *, is_over: bool) -> bool:
        """A day that is not over gets only full slices: many small ones would add up slowly."""
        if not (span := await self._database.scan(_next_span, self._table, day, is_over)):
            return False
        after, last_at = span
        entry = {"table_name": self._table.name, "day": day, "last_at": last_at}
        if not (number := await self._writer.transact(_enter, entry, after)):
            return False
        records = _of_day(self._table, day, after) & (self._table.c.received_at <= last_at)
        for rollup in tables.rollups_of(self._table):
            rows = await self._database.scan(self._roll_up, rollup, records, number)
            for start in range(0, len(rows), _ROWS_PER_COMMIT):
                page = rows[start : start + _ROWS_PER_COMMIT]
                if not await self._writer.transact(_write, number, rollup, page):
                    return False
        return await self._writer.transact(_complete, number)

    def _roll_up(
        self,
        connection: sa.Connection,
        rollup: sa.Table,
        records: sa.ColumnElement[bool],
        number: int,
    ) -> list[Row]:
        counts = self._source.rolled_up(rollup, records)
        names = counts.selected_columns.keys()
        return [
            dict(zip(names, cells, strict=True), slice=number, position=position)
            for position, cells in enumerate(sql.fetch(connection, counts))
        ]


def _marks(connection: sa.Connection, table: sa.Table) -> list[list[Any]]:
    found = sa.select(rollup_marks.c.day, rollup_marks.c.stamp).filter_by(table_name=table.name)
    return sql.fetch(connection, found)


def _drop_spoiled(connection: sa.Connection, table: sa.Table) -> None:
    slices.lock(connection)
    slices.drop_one_spoiled(connection, table)


def _delete_marks(connection: sa.Connection, table: sa.Table, stamps: set[int]) -> bool:
    """Delete marks that still have these stamps and spoil nothing. True if there may be more."""
    slices.lock(connection)
    key = rollup_marks.primary_key.columns
    done_with = (
        sa.select(*key)
        .where(rollup_marks.c.table_name == table.name, sql.one_of(rollup_marks.c.stamp, stamps))
        .where(~sa.exists().where(slices.spoils).correlate(rollup_marks))
        .limit(_MARKS_PER_COMMIT)
        .with_for_update(skip_locked=True)
        .correlate(None)
    )
    deleted = connection.execute(sa.delete(rollup_marks).where(sa.tuple_(*key).in_(done_with)))
    return deleted.rowcount == _MARKS_PER_COMMIT


def _days_behind(connection: sa.Connection, table: sa.Table, since: str, until: str) -> list[str]:
    """The days with enough records beyond their slices, newest first."""
    found = []
    for records in slices.coverage(connection, table, since, until).leftovers():
        # Were they grouped at once, SQLite would read the whole index for the sake of its order.
        day = sa.select(sa.cast(table.c.day, sa.Text).concat("").label("day")).where(records)
        days = day.subquery().c.day
        busy = sa.select(days).group_by(days).having(sa.func.count() >= FEWEST_RECORDS)
        found += [day for (day,) in sql.fetch(connection, busy)]
    return sorted(found, reverse=True)


def _of_day(table: sa.Table, day: str, after: str | None) -> sa.ColumnElement[bool]:
    return sa.and_(table.c.day == day, table.c.received_at > after if after else sa.true())


def _next_span(
    connection: sa.Connection, table: sa.Table, day: str, is_over: bool
) -> tuple[str | None, str] | None:
    """The times of receipt after which and up to which the day's next slice should reach."""
    after = slices.coverage(connection, table, day, day).reach.get(day)
    times = sa.select(table.c.received_at).where(_of_day(table, day, after))
    first_mark = sa.select(sa.func.min(rollup_marks.c.first_at))
    if marked := connection.scalar(first_mark.filter_by(table_name=table.name, day=day)):
        times = times.where(table.c.received_at < marked)
    first = times.order_by(table.c.received_at).limit(SLICE_RECORDS).subquery()
    count, last_at = connection.execute(sa.select(sa.func.count(), sa.func.max(*first.c))).one()
    return (after, last_at) if count >= (FEWEST_RECORDS if is_over else SLICE_RECORDS) else None


def _enter(connection: sa.Connection, entry: dict[str, Any], after: str | None) -> int | None:
    """The new slice's number, unless the day's slices have changed or one is being built."""
    slices.lock(connection)
    last = connection.execute(
        sa.select(rollup_slices.c.last_at, rollup_slices.c.is_complete)
        .filter_by(table_name=entry["table_name"], day=entry["day"])
        .order_by(rollup_slices.c.last_at.desc())
        .limit(1)
    ).first()
    if last != ((after, True) if after else None):
        return None
    number = sql.random_id()
    own = {"slice": number, "begun_at": instant(datetime.now(UTC)), "is_complete": False}
    connection.execute(sa.insert(rollup_slices), entry | own)
    return number


def _write(connection: sa.Connection, number: int, rollup: sa.Table, rows: list[Row]) -> bool:
    slices.lock(connection)
    if still_wanted := slices.all_exist(connection, {number}):
        bulk.insert_new(connection, rollup, rows)
    return still_wanted


def _complete(connection: sa.Connection, number: int) -> bool:
    completing = sa.update(rollup_slices).filter_by(slice=number).values(is_complete=True)
    return connection.execute(completing).rowcount == 1
