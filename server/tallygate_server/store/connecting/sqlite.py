"""Connections to SQLite.

One connection writes and the others cannot: before SQLite 3.51.3, two writers that
checkpoint together can corrupt the file.
"""

import sqlite3
from typing import Any

import sqlalchemy as sa

_WRITER_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "fullfsync = ON",  # on macOS, a plain fsync leaves the data in the drive's cache
    "secure_delete = ON",  # erased ids must leave the file, not only the table
    "cache_size = -16384",
    "wal_autocheckpoint = 5000",  # for a writer that is never idle; see `Database.checkpoint`
    "journal_size_limit = 67108864",
)
_READER_PRAGMAS = ("query_only = ON",)


def make_engine(url: sa.URL, *, writes: bool, connections: int) -> sa.Engine:
    engine = sa.create_engine(
        url,
        pool_size=connections,
        max_overflow=0,
        hide_parameters=True,
        connect_args={"isolation_level": None, "timeout": 0.1 if writes else 1},
    )

    @sa.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: Any) -> None:
        for pragma in _WRITER_PRAGMAS if writes else _READER_PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        if writes:  # a reader keeps no snapshot past a statement, or the log could not be emptied
            connection.exec_driver_sql("BEGIN IMMEDIATE")

    return engine
