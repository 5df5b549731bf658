"""Where judged rows wait, synced to disk, while the database takes no writes.

The spool is a folder of SQLite files, each named after the database that it was written for.
A core adds only to a file that it made itself. It also drains the files that earlier cores
left, and deletes each file that is empty, so a healthy gateway has none.
"""

import asyncio
import logging
import secrets
import sqlite3
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
from prometheus_client import Gauge

from tallygate_server import logs
from tallygate_server.store.counts import Key
from tallygate_server.store.database import StoreUnavailable
from tallygate_server.store.tables import Row, Table, metadata
from tallygate_server.store.upkeep.room import bytes_for_records
from tallygate_server.store.writing.spool_file import FORMAT, Entry, SpoolFile

T = TypeVar("T")

_BATCH_BYTES = 400_000  # about 1,000 events, whose commit does not keep new ones waiting long

_BYTES = Gauge("tallygate_core_spool_bytes", "Size of what waits in the spool")
_RECORDS = Gauge("tallygate_core_spool_records", "Records that wait in the spool")
_AGE = Gauge("tallygate_core_spool_age_seconds", "How long the spool's oldest entry has waited")
_STRANDED = Gauge("tallygate_core_spool_stranded_files", "Spool files that cannot be drained")


class SpoolUnavailable(StoreUnavailable):
    """The spool is full, or its files cannot be used."""


class SpoolDiskFull(SpoolUnavailable):
    """The spool's disk is down to its reserve."""


class Batch(NamedTuple):
    """The oldest entries of one file. Their numbers only ever rise."""

    file_name: str
    entries: dict[int, Entry]
    ended_the_file: bool


class Spool:
    def __init__(self, folder: Path, most_bytes: int, database_id: Callable[[], str]) -> None:
        self._folder = folder
        self._most_bytes = most_bytes
        self._database_id = database_id
        self._thread = ThreadPoolExecutor(1, "spool")
        self._files: list[SpoolFile] = []  # oldest first; changed only in the thread
        self._own: SpoolFile | None = None
        self._arriving: deque[tuple[Entry, bytes, Future[None]]] = deque()
        self._removing = asyncio.Lock()  # or a drain could bring back what an erasure took
        self._is_full = self._is_broken = self._is_disk_full = False
        self._damaged: dict[Path, str] = {}
        # For each file that cannot be drained, the reason.
        self.stranded: dict[Path, str] = {}
        _BYTES.set_function(lambda: self.size_bytes)
        _RECORDS.set_function(lambda: self.records)
        _AGE.set_function(self.age_sec)
        _STRANDED.set_function(lambda: len(self.stranded))

    @property
    def is_on(self) -> bool:
        return self._most_bytes > 0

    @property
    def takes_records(self) -> bool:
        return self.is_on and not (self._is_full or self._is_broken or self._is_disk_full)

    @property
    def records(self) -> int:
        return sum(file.records for file in self._files)

    @property
    def size_bytes(self) -> int:
        return sum(file.size_bytes for file in self._files)

    @property
    def oldest_receipt(self) -> str | None:
        return min((file.oldest for file in self._files if file.oldest), default=None)

    def age_sec(self) -> float:
        if not (oldest := self.oldest_receipt):
            return 0
        return max(0, (datetime.now(UTC) - datetime.fromisoformat(oldest)).total_seconds())

    async def add(self, entry: Entry) -> None:
        """Return once the entry is synced. Entries that arrive together share one sync."""
        written: Future[None] = Future()
        self._arriving.append((entry, msgspec.json.encode(entry), written))
        await asyncio.shield(self._in_thread(self._write_arrivals))
        written.result()

    async def try_out(self, now: str) -> None:
        """Bring `takes_records` up to date, without waiting for a record to fail."""
        if self.is_on and (self._own is None or self._is_broken):
            await self.add(Entry(received_at=now))
        elif self.is_on:
            await self._in_thread(self._measure_disk)

    async def find_files(self) -> bool:
        """Take over the files that no other core has. Tell whether any file is to be drained."""
        await self._in_thread(self._find_files)
        return bool(self._files)

    @asynccontextmanager
    async def oldest_batch(self) -> AsyncIterator[Batch]:
        """The batch leaves the spool if the block ends well."""
        async with self._removing:
            file = self._files[0]
            entries = await self._in_thread(self._read_or_delete, file)
            whole = {number: entry for number, entry in entries.items() if entry}
            yield Batch(file.path.stem, whole, ended_the_file=not entries)
            if entries:
                await self._in_thread(file.delete_through, max(entries))
                self._is_full = False
            if damaged := list(entries.values()).count(None):
                logs.event(logging.ERROR, "damaged spool entries were lost", entries=damaged)

    async def delete_where(self, table: Table, doomed: Callable[[Row], bool]) -> int:
        """Delete waiting records, for erasure and retention, and say how many."""
        deleted = 0
        async with self._removing:
            for file in list(self._files):
                after, before = 0, deleted
                while entries := await self._in_thread(file.read, after, _BATCH_BYTES):
                    deleted += await self._in_thread(_delete_from, file, entries, table, doomed)
                    after = max(entries)
                if deleted > before:
                    await self._in_thread(file.empty_log)
                    self._is_full = False
        return deleted

    async def count_where(self, table: Table, condition: Callable[[Row], bool]) -> int:
        found = 0

        def spare(row: Row) -> bool:
            nonlocal found
            found += condition(row)
            return False

        await self.delete_where(table, spare)
        return found

    async def close(self) -> None:
        for file in self._files:
            await self._in_thread(file.close)
        self._thread.shutdown()

    async def _in_thread(self, work: Callable[..., T], *arguments: Any) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)
        except (sqlite3.Error, OSError) as error:
            raise self._unusable(error) from error

    def _unusable(self, error: Exception) -> SpoolUnavailable:
        return SpoolUnavailable(f"spool {self._folder}: {getattr(error, 'strerror', error)}")

    def _measure_disk(self) -> int:
        """The room above the disk's reserve. What was deleted from the file is written over."""
        reusable = 0
        if self._own:
            reusable = max(0, self._own.path.stat().st_size - self._own.size_bytes)
        on_disk = bytes_for_records(self._folder.parent, reusable=reusable)
        self._is_disk_full = on_disk <= 0
        return on_disk

    def _write_arrivals(self) -> None:
        fitting, waiting, room = [], [], self._most_bytes - self.size_bytes
        try:
            on_disk = self._measure_disk()
        except OSError:
            on_disk = room  # the write will tell what is wrong
        while self._arriving:
            entry, text, written = self._arriving.popleft()
            if on_disk <= 0:
                written.set_exception(SpoolDiskFull("the spool's disk is down to its reserve"))
                continue
            if len(text) <= room:
                room -= len(text)
                on_disk -= 2 * len(text)  # in the log, and then in the file
                fitting.append((entry, text))
                waiting.append(written)
            else:
                written.set_exception(SpoolUnavailable("the spool is full"))
            if entry.records:
                self._is_full = written.done()
        if not fitting:
            return
        try:
            self._own_file().add(fitting)
        except Exception as error:
            self._is_broken = True
            for written in waiting:
                written.set_exception(self._unusable(error))
        else:
            self._is_broken = False
            for written in waiting:
                written.set_result(None)

    def _own_file(self) -> SpoolFile:
        if self._own is None or not self._is_ours(self._own.path):
            path = self._folder / f"{self._database_id()}-{secrets.token_hex(6)}.db"
            try:
                self._own = SpoolFile(path, create=True)
            except Exception:
                _unlink(path)
                raise
            self._files = [*self._files, self._own]
        return self._own

    def _is_ours(self, path: Path) -> bool:
        return path.name.startswith(f"{self._database_id()}-")

    def _find_files(self) -> None:
        for file in self._files:
            if not self._is_ours(file.path):  # another database has come up at the same address
                self._let_go(file)
        held, stranded = {file.path for file in self._files}, {}
        for path in sorted(set(self._folder.glob("*.db")) - held):
            if reason := self._damaged.get(path) or self._take_over(path):
                stranded[path] = reason
                if self.stranded.get(path) != reason:
                    logs.event(logging.ERROR, "a spool file stays", file=str(path), cause=reason)
        self.stranded = stranded

    def _take_over(self, path: Path) -> str | None:
        """Return the reason if the file can never be drained here."""
        if not self._is_ours(path):
            return (
                "it was written for another database; to drain it into this one all the same,"
                f" make its name begin with {self._database_id()}-"
            )
        try:
            file = SpoolFile(path, create=False)
        except sqlite3.Error as error:
            is_in_use = error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
            return None if is_in_use or not path.exists() else str(error)
        if file.format == FORMAT and file.tables_at_start <= set(metadata.tables):
            self._files = [file, *self._files]
            return None
        file.close()
        return "a newer release wrote it" if file.format else None  # 0: still being made

    def _read_or_delete(self, file: SpoolFile) -> dict[int, Entry | None]:
        try:
            entries = file.read(0, _BATCH_BYTES)
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_CORRUPT:  # it must block no other
                self._damaged[file.path] = str(error)
                self._let_go(file)
            raise
        if not entries:
            self._let_go(file)
            _unlink(file.path)
        return entries

    def _let_go(self, file: SpoolFile) -> None:
        self._files = [other for other in self._files if other is not file]
        if file is self._own:
            self._own, self._is_full, self._is_broken = None, False, False
        file.close()


def _delete_from(
    file: SpoolFile, entries: dict[int, Entry | None], table: Table, doomed: Callable[[Row], bool]
) -> int:
    changed, deleted = {}, 0
    for number, entry in entries.items():
        if entry and entry.table == table.name:
            kept = [not doomed(row) for row in entry.rows(table)]
            if gone := kept.count(False):
                entry.records = list(compress(entry.records, kept))
                # As they would have been, had the database held them until now.
                entry.counts.append((Key(entry.received_at[:10], entry.route, "stored"), gone))
                changed[number] = entry
                deleted += gone
    if changed:
        file.replace(changed, deleted)
    return deleted


def _unlink(path: Path) -> None:
    for part in (path, Path(f"{path}-wal")):
        part.unlink(missing_ok=True)
