"""The database as the rest of the server uses it."""

import asyncio
import fcntl
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Concatenate, ParamSpec, TypeVar

import sqlalchemy as sa

from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings, SettingsError
from tallygate_server.store.connecting import postgresql, postgresql_url, sqlite
from tallygate_server.store.failures import Failures
from tallygate_server.store.failures import StoreUnavailable as StoreUnavailable
from tallygate_server.store.failures import UnstorableRow as UnstorableRow
from tallygate_server.store.throttle import Throttle

P = ParamSpec("P")
T = TypeVar("T")

_LOOKUP_THREADS = 2
_SCAN_THREADS = 2


def url_of(settings: Settings) -> sa.URL:
    if not settings.database_url:
        return sa.URL.create("sqlite", database=str(settings.data_path / "tallygate.db"))
    try:
        text = settings.database_url.strip()
        url = postgresql_url.parse(text) if text.startswith("postgres") else sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        example = "postgresql://user:password@host:5432/name"
        raise SettingsError(f"database_url: not a URL like {example}") from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        return postgresql_url.completed(url)
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url.set(drivername="sqlite")
    raise SettingsError("database_url: must name a PostgreSQL database or an SQLite file")


def make_data_dir(settings: Settings) -> None:
    try:
        settings.data_path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise OperatorError(f"cannot use data_dir {settings.data_path}: {error.strerror}") from None


class Database:
    def __init__(self, url: sa.URL) -> None:
        self.url = url
        self.file = Path(url.database or "") if url.drivername == "sqlite" else None
        self.failures = Failures(str(self))
        self._closing = threading.Event()
        make_engine: Callable[..., sa.Engine] = (
            sqlite.make_engine
            if self.file
            else partial(postgresql.make_engine, closing=self._closing)
        )
        self._writing = make_engine(url, writes=True, connections=1)
        self._reading = make_engine(url, writes=False, connections=_LOOKUP_THREADS + _SCAN_THREADS)
        # Two pools, so that no report can hold up a token check.
        self._lookups = ThreadPoolExecutor(_LOOKUP_THREADS, "lookup")
        self._scans = ThreadPoolExecutor(_SCAN_THREADS, "scan")
        self._claim: IO[str] | None = None
        self.rows_committed = 0

    def __str__(self) -> str:
        return str(self.file) if self.file else postgresql_url.describe(self.url)

    def __enter__(self) -> "Database":
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._lookups.shutdown(cancel_futures=True)
        self._scans.shutdown(cancel_futures=True)
        self._reading.dispose()
        self._writing.dispose()
        if self._claim:
            self._claim.close()

    @property
    def is_claimed(self) -> bool:
        return self._claim is not None

    def claim(self) -> None:
        """Become the only Tallygate process that writes this SQLite file."""
        if self.file is None or self.is_claimed:
            return
        try:
            self._claim = Path(f"{self.file}.lock").open("w")  # noqa: SIM115
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not self.file.exists():
                self.file.touch(0o600)
        except BlockingIOError:
            raise OperatorError(f"{self} is in use by a running Tallygate; stop it first") from None
        except OSError as error:
            raise OperatorError(f"cannot open {self}: {error.strerror}") from None

    def require_fit(self) -> None:
        """Refuse a database whose version or encoding would make records fail later."""
        with self.writing() as connection:
            reason = (sqlite if self.file else postgresql).unfitness(connection)
        if reason:
            raise OperatorError(f"database {self}: {reason}")

    @contextmanager
    def writing(self, *, long_work: bool = False) -> Iterator[sa.Connection]:
        """The writing connection, outside any transaction.

        On PostgreSQL a statement gets a few seconds, unless it is part of `long_work`.
        """
        with self.failures.explained(), self._writing.connect() as connection:
            yield connection.execution_options(long_work=long_work)

    def checkpoint(self) -> None:
        """Move SQLite's log into its file. If that fails the log keeps all, for the next one."""
        with (
            suppress(StoreUnavailable),
            self.writing() as connection,
            closing(connection.connection.cursor()) as cursor,
        ):
            cursor.execute("PRAGMA wal_checkpoint(PASSIVE)")

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A reading connection, whose statements may take any time."""
        with self.failures.explained(), self._reading.connect() as connection:
            yield connection.execution_options(long_work=True)

    async def look_up(
        self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run a quick read off the event loop. On PostgreSQL a statement gets a few seconds."""

        def quickly(connection: sa.Connection) -> T:
            return query(connection.execution_options(long_work=False), *args, **kwargs)

        return await self._read_in(self._lookups, quickly)

    async def scan(
        self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run a read that may take long off the event loop, pausing between its statements."""

        def throttled(connection: sa.Connection) -> T:
            throttle = self.throttle()

            def pause(*_: object) -> None:
                if seconds := throttle.pause_sec():
                    time.sleep(seconds)

            sa.event.listen(connection, "before_cursor_execute", pause)
            found = query(connection, *args, **kwargs)
            pause()
            return found

        return await self._read_in(self._scans, throttled)

    def throttle(self) -> Throttle:
        return Throttle(lambda: self.rows_committed)

    async def _read_in(self, pool: ThreadPoolExecutor, query: Callable[[sa.Connection], T]) -> T:
        def read() -> T:
            with self.reading() as connection:
                return query(connection)

        return await asyncio.get_running_loop().run_in_executor(pool, read)


def open_database(settings: Settings) -> Database:
    """The database that the settings name. Nothing connects to it yet."""
    if not settings.database_url:
        make_data_dir(settings)
    sqlite.keep_temporary_files_in(settings.data_path)
    return Database(url_of(settings))
