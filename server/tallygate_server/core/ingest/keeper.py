"""Keeps rows: in the database, else in the spool, else not at all, and then the caller is told."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

from tallygate_server import logs
from tallygate_server.core.ingest.reserve import Reserve, disk_full
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.store import counts
from tallygate_server.store.database import StoreUnavailable, UnstorableRow
from tallygate_server.store.tables import Row, Table
from tallygate_server.store.writing import probe
from tallygate_server.store.writing.addition import Addition
from tallygate_server.store.writing.spool import Spool, SpoolDiskFull, SpoolUnavailable
from tallygate_server.store.writing.spool_file import Entry
from tallygate_server.store.writing.writer import PATIENCE_SEC, Fate, Writer

T = TypeVar("T")

# With the spool's sync on top, even a call of 10,000 rows is answered within 1.5 s.
COMMIT_WITHIN_SEC = 1.0
_COMMIT_SEC_PER_ROW = 25e-6
_PROBE_SEC = PATIENCE_SEC + 0.5
_RETRY_PAUSE_SEC = 0.05


class Keeper:
    def __init__(self, writer: Writer, spool: Spool, reserve: Reserve) -> None:
        self._writer = writer
        self._spool = spool
        self.reserve = reserve
        self._failed: tuple[Table, Row] | None = None
        self._committed_lately = False
        self._counts_in_doubt: list[Addition] = []
        self.database_takes_writes = writer.held_because is None

    @property
    def takes_records(self) -> bool:
        has_a_place = self.database_takes_writes or self._spool.takes_records
        return has_a_place and not self.reserve.is_reached

    async def keep(
        self,
        table: Table,
        rows: Sequence[Row],
        give_up_at: float,
        settle: Callable[[list[Fate]], T],
        spooled: Callable[[], Entry],
    ) -> T | None:
        """Return what `settle` makes of the commit, or None once the rows are in the spool."""
        if not rows:
            return settle([])
        was_tried = self._spool.is_on and self.database_takes_writes
        if was_tried:
            with suppress(StoreUnavailable):
                within_sec = COMMIT_WITHIN_SEC + len(rows) * _COMMIT_SEC_PER_ROW
                return await self._noting(
                    table, rows, self._writer.insert_within(table, rows, within_sec, settle)
                )
        if self._spool.is_on:
            try:
                await self._spool.add(spooled())
            except SpoolDiskFull:
                raise disk_full() from None
            except SpoolUnavailable:
                if was_tried:
                    raise
            else:
                return None
        inserting = self._writer.insert(table, rows, give_up_at, settle)
        return await self._noting(table, rows, inserting)

    async def keep_counts(self, pending: Mapping[counts.Key, int]) -> None:
        """They follow the rows into the spool at once, where a kill cannot lose them."""
        addition, give_up_at = Addition(pending), time.monotonic() + PATIENCE_SEC
        while self.database_takes_writes or not self._spool.takes_records:
            try:
                return await self._writer.outside_transaction(addition.commit)
            except StoreUnavailable:
                if addition.is_in_doubt:
                    return self._counts_in_doubt.append(addition)
                if time.monotonic() >= give_up_at:
                    raise
                await asyncio.sleep(_RETRY_PAUSE_SEC)
        return await self._spool.add(Entry(received_at=Receipt.now().at, counts=[*pending.items()]))

    async def check(self) -> None:
        """Bring `database_takes_writes` and `takes_records` up to date."""
        if not (self.database_takes_writes and self._committed_lately):
            try:
                with suppress(UnstorableRow):
                    async with asyncio.timeout(_PROBE_SEC):
                        await self._writer.transact(probe.try_writing, self._failed)
            except (StoreUnavailable, TimeoutError) as error:
                self.note_outage(error)
            else:
                if not self.database_takes_writes:
                    logs.event(logging.INFO, "the database takes writes again")
                self.database_takes_writes, self._failed = True, None
        self._committed_lately = False
        if not self.database_takes_writes:
            with suppress(SpoolUnavailable):
                await self._spool.try_out(Receipt.now().at)
        while self.database_takes_writes and self._counts_in_doubt:
            await self._writer.outside_transaction(self._counts_in_doubt[0].commit)
            del self._counts_in_doubt[0]

    def note_outage(self, error: Exception) -> None:
        if self.database_takes_writes:
            self.database_takes_writes = False
            then = "records go to the spool" if self._spool.is_on else "records are refused"
            cause = str(error) or "it did not answer in time"
            logs.event(logging.WARNING, f"the database takes no writes: {then}", cause=cause)

    async def _noting(self, table: Table, rows: Sequence[Row], commit: Awaitable[T]) -> T:
        try:
            answer = await commit
        except StoreUnavailable as error:
            self._failed = table, rows[0]
            self.note_outage(error)
            raise
        self._committed_lately = True
        return answer
