"""Group commit. No caller hears "stored" before its rows are committed.

There is no timer: a commit takes whatever gathered while the last one ran, so a lone
row waits for nothing and a busy server syncs once for thousands.
"""

import asyncio
import enum
import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import sqlalchemy as sa
from prometheus_client import Histogram

from tallygate_server import logs
from tallygate_server.store import apps
from tallygate_server.store.database import Database, StoreUnavailable, UnstorableRow
from tallygate_server.store.tables import RECORD_TABLES, Row
from tallygate_server.store.writing import bulk, repeats

P = ParamSpec("P")
T = TypeVar("T")

PATIENCE_SEC = 1.5
_RETRY_PAUSE_SEC = 0.05
_ROWS_WORTH_A_CHECKPOINT = 700

_COMMIT_SECONDS = Histogram(
    "tallygate_core_commit_seconds",
    "Duration of a group commit",
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5),
)
_COMMIT_ROWS = Histogram(
    "tallygate_core_commit_rows",
    "Rows in a group commit",
    buckets=(1, 4, 16, 64, 256, 1024, 4096, 16384),
)


class Fate(enum.Enum):
    STORED = enum.auto()
    DUPLICATE = enum.auto()
    UNSTORABLE = enum.auto()
    APP_DELETED = enum.auto()


@dataclass(slots=True, eq=False)
class _Write(Generic[T]):
    table: sa.Table
    rows: Sequence[Row]
    give_up_at: float
    settle: Callable[[list[Fate]], T]
    answer: asyncio.Future[T] = field(default_factory=asyncio.Future)
    # An earlier try may have stored these rows.
    is_repeat: bool = False
    is_abandoned: bool = False

    def finish(self, fates: list[Fate]) -> None:
        if not self.is_abandoned:
            answer = self.settle(fates)
            if not self.answer.done():
                self.answer.set_result(answer)


class Writer:
    """Owns the writing connection. Every change to the database takes its turn here."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._thread = ThreadPoolExecutor(1, "writer")
        self._waiting: list[_Write[Any]] = []
        self._in_commit: list[_Write[Any]] = []
        self._committing: asyncio.Task[None] | None = None
        self._rows_checkpointed = 0
        # While set, every write fails with this cause.
        self.held_because: str | None = None

    async def insert(
        self,
        table: sa.Table,
        rows: Sequence[Row],
        give_up_at: float,
        settle: Callable[[list[Fate]], T],
    ) -> T:
        """Commit, trying again until `give_up_at` on the monotonic clock.

        `settle` makes the answer. It runs after the commit even if the caller has gone.
        """
        return await self._queue(_Write(table, rows, give_up_at, settle))

    async def insert_within(
        self,
        table: sa.Table,
        rows: Sequence[Row],
        seconds: float,
        settle: Callable[[list[Fate]], T],
    ) -> T:
        """Like `insert`, but do not wait for a commit that hangs, and never settle that one."""
        write = _Write(table, rows, time.monotonic() + seconds, settle)

        def abandon() -> None:
            if not write.answer.done():
                write.is_abandoned = True
                write.answer.set_exception(
                    StoreUnavailable(f"database {self._database}: no commit in time")
                )

        timer = asyncio.get_running_loop().call_later(seconds, abandon)
        try:
            return await self._queue(write)
        finally:
            timer.cancel()

    async def insert_again(self, table: sa.Table, rows: Sequence[Row]) -> list[Fate]:
        """One try. A row that an earlier try stored is `STORED` again, however often this runs."""
        return await self._queue(_Write(table, rows, 0, list, is_repeat=True))

    async def transact(
        self, change: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run a short transaction between two group commits. It must be safe to repeat."""

        def run(connection: sa.Connection) -> T:
            with connection.begin():
                return change(connection, *args, **kwargs)

        self._refuse_if_held()
        give_up_at = time.monotonic() + PATIENCE_SEC
        while True:
            try:
                return await self.outside_transaction(run)
            except StoreUnavailable:
                if time.monotonic() >= give_up_at:
                    raise
                await asyncio.sleep(_RETRY_PAUSE_SEC)

    async def outside_transaction(self, work: Callable[[sa.Connection], T]) -> T:
        """Lend the writing connection between two group commits."""

        def run() -> T:
            with self._database.writing() as connection:
                return work(connection)

        self._refuse_if_held()
        return await self._in_thread(run)

    async def let_queued_writes_end(self) -> None:
        """Return when no row that has been handed in so far can still be committed."""
        if answers := [write.answer for write in (*self._in_commit, *self._waiting)]:
            await asyncio.wait(answers)
        await self._in_thread(lambda: None)  # a commit outlives a caller that has given up

    async def close(self) -> None:
        if self._committing:
            await self._committing
        self._thread.shutdown()

    def _refuse_if_held(self) -> None:
        if self.held_because:
            raise StoreUnavailable(self.held_because)

    async def _queue(self, write: _Write[T]) -> T:
        if not write.rows:
            return write.settle([])
        self._refuse_if_held()
        self._waiting.append(write)
        if self._committing is None:
            self._committing = asyncio.create_task(self._commit_while_needed())
        try:
            return await write.answer
        finally:
            if write in self._waiting:  # behind a commit that hangs, it must hold no memory
                self._waiting.remove(write)

    def _in_thread(self, work: Callable[..., T], *args: object) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, work, *args)

    async def _commit_while_needed(self) -> None:
        while group := self._waiting:
            self._in_commit, self._waiting = group, []
            rows = [(write.table, row) for write in group for row in write.rows]
            try:
                is_repeat = any(write.is_repeat for write in group)
                fates = iter(
                    await self._in_thread(self._commit_apart_from_bad_rows, rows, is_repeat)
                )
                for write in group:
                    write.finish(list(islice(fates, len(write.rows))))
            except Exception as error:
                self._retry_or_fail(group, error)
                await asyncio.sleep(_RETRY_PAUSE_SEC)
        self._in_commit, self._committing = [], None
        self._checkpoint_while_idle()

    def _checkpoint_while_idle(self) -> None:
        """SQLite's own checkpoints are larger, and come inside a commit that clients wait for."""
        rows = self._database.rows_committed
        if self._database.file and rows - self._rows_checkpointed >= _ROWS_WORTH_A_CHECKPOINT:
            self._rows_checkpointed = rows
            self._thread.submit(self._database.checkpoint)

    def _retry_or_fail(self, group: list[_Write[Any]], error: Exception) -> None:
        """Deadlocks, serialisation failures, locks and lost connections all pass: try again."""
        passing = isinstance(error, StoreUnavailable)
        now = time.monotonic()
        for write in group:
            write.is_repeat = True
            if not write.answer.done() and (not passing or now >= write.give_up_at):
                write.answer.set_exception(error)
        self._waiting[:0] = (write for write in group if not write.answer.done())

    def _commit_apart_from_bad_rows(
        self, rows: list[tuple[sa.Table, Row]], is_repeat: bool
    ) -> list[Fate]:
        """Halve a group that the database refuses, until the row at fault stands alone."""
        try:
            return self._commit(rows, is_repeat)
        except UnstorableRow as error:
            if len(rows) == 1:
                logs.event(logging.ERROR, "the database refused a row", exc=error.__cause__)
                return [Fate.UNSTORABLE]
        half = len(rows) // 2
        first = self._commit_apart_from_bad_rows(rows[:half], is_repeat)
        return first + self._commit_apart_from_bad_rows(rows[half:], is_repeat)

    def _commit(self, rows: list[tuple[sa.Table, Row]], is_repeat: bool) -> list[Fate]:
        started = time.perf_counter()
        fates = {}
        with self._database.writing() as connection, connection.begin():
            for table in RECORD_TABLES:  # always in this order, or two cores could deadlock
                if own := [row for home, row in rows if home is table]:
                    fates[table] = iter(_insert(connection, table, own, is_repeat))
        _COMMIT_SECONDS.observe(time.perf_counter() - started)
        _COMMIT_ROWS.observe(len(rows))
        self._database.rows_committed += len(rows)
        return [next(fates[table]) for table, _ in rows]


def _insert(
    connection: sa.Connection, table: sa.Table, rows: list[Row], is_repeat: bool
) -> list[Fate]:
    # Asked inside the commit, so that no row that was on its way can outlive its app.
    gone = apps.deleted_since(connection, rows) if "app" in table.columns else set()
    wanted = [row for index, row in enumerate(rows) if index not in gone] if gone else rows
    new = bulk.insert_new(connection, table, wanted) if wanted else []
    if is_repeat and not all(new):
        new = repeats.stored_by_any_try(connection, table, wanted, new)
    fates = [Fate.STORED if is_new else Fate.DUPLICATE for is_new in new]
    for index in sorted(gone):
        fates.insert(index, Fate.APP_DELETED)
    return fates
