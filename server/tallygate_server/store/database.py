"""Connections, and what a database error means.

One connection writes and the others cannot: before SQLite 3.51.3, two writers that
checkpoint together can corrupt the file. PostgreSQL sessions keep no state, for PgBouncer.
"""

import asyncio
import fcntl
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Concatenate, ParamSpec, TypeVar

import sqlalchemy as sa

from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings, SettingsError
from tallygate_server.store.throttle import Throttle

P = ParamSpec("P")
T = TypeVar("T")

_LOOKUP_THREADS = 2
_SCAN_THREADS = 2
_SQLITE_WRITER = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "secure_delete = ON",  # erased ids must leave the file, not only the table
    "cache_size = -16384",
    "wal_autocheckpoint = 5000",  # for a writer that is never idle; see `checkpoint`
    "journal_size_limit = 67108864",
)
_POSTGRESQL_DEFAULTS = {"connect_timeout": "2", "tcp_user_timeout": "10000"}


class StoreUnavailable(OperatorError):
    """The database is away, full or locked. The same work may succeed later."""


class UnstorableRow(Exception):
    """The database refuses the data itself."""


def url_of(settings: Settings) -> sa.URL:
    if not settings.database_url:
        return sa.URL.create("sqlite", database=str(settings.data_path / "tallygate.db"))
    try:
        url = sa.make_url(settings.database_url.strip())
    except (sa.exc.ArgumentError, ValueError):
        example = "postgresql://user:password@host:5432/name"
        raise SettingsError(f"database_url: not a URL like {example}") from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        # The rest of a password, which errors would print as the host or the name.
        if "@" in f"{url.host}{url.database}{''.join(url.query)}":
            raise SettingsError("database_url: write an @ in the password as %40")
        return url.set(drivername="postgresql+psycopg", query={**_POSTGRESQL_DEFAULTS, **url.query})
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
        make_engine = _sqlite_engine if self.file else _postgresql_engine
        self._writing = make_engine(url, writes=True)
        self._reading = make_engine(url, writes=False)
        # Two pools, so that no report can hold up a token check.
        self._lookups = ThreadPoolExecutor(_LOOKUP_THREADS, "lookup")
        self._scans = ThreadPoolExecutor(_SCAN_THREADS, "scan")
        self._claim: IO[str] | None = None
        self.rows_committed = 0

    def __str__(self) -> str:
        if self.file:
            return str(self.file)
        host = self.url.host or self.url.query.get("host", "localhost")
        return f"{self.url.database or 'postgres'} at {host}:{self.url.port or 5432}"

    def __enter__(self) -> "Database":
        return self

    def __exit__(self, *_: object) -> None:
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

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """The writing connection, outside any transaction."""
        with self._explained(), self._writing.connect() as connection:
            yield connection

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
        with self._explained(), self._reading.connect() as connection:
            yield connection

    async def look_up(
        self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run a quick read off the event loop."""
        return await self._read_in(self._lookups, lambda c: query(c, *args, **kwargs))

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

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.DataError, sa.exc.IntegrityError) as error:
            raise UnstorableRow from error
        except (sa.exc.DBAPIError, sqlite3.Error) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise StoreUnavailable(f"database {self}: {' '.join(cause.split())}") from error


def open_database(settings: Settings) -> Database:
    """The database that the settings name. Nothing connects to it yet."""
    if not settings.database_url:
        make_data_dir(settings)
    return Database(url_of(settings))


def _sqlite_engine(url: sa.URL, *, writes: bool) -> sa.Engine:
    engine = sa.create_engine(
        url,
        pool_size=1 if writes else _LOOKUP_THREADS + _SCAN_THREADS,
        max_overflow=0,
        hide_parameters=True,
        connect_args={"isolation_level": None, "timeout": 0.1 if writes else 1},
    )

    @sa.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: Any) -> None:
        for pragma in _SQLITE_WRITER if writes else ("query_only = ON",):
            connection.execute(f"PRAGMA {pragma}")

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        if writes:  # a reader keeps no snapshot past a statement, or the log could not be emptied
            connection.exec_driver_sql("BEGIN IMMEDIATE")

    return engine


def _postgresql_engine(url: sa.URL, *, writes: bool) -> sa.Engine:
    engine = sa.create_engine(
        url,
        pool_size=1 if writes else _LOOKUP_THREADS + _SCAN_THREADS,
        max_overflow=0,
        hide_parameters=True,
        pool_pre_ping=not writes,  # the writer retries by itself
        connect_args={"prepare_threshold": None, "client_encoding": "utf8"},
    )

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        connection.exec_driver_sql(
            "SET LOCAL lock_timeout = '500ms'"
            if writes
            else "SET LOCAL lock_timeout = '1500ms'; SET LOCAL timezone = 'UTC';"
            " SET LOCAL datestyle = 'ISO'"
        )

    return engine
