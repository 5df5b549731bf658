"""Connections to SQLite.

One connection writes and the others cannot: before SQLite 3.51.3, two writers that
checkpoint together can corrupt the file.
"""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

_LEAST_VERSION = (3, 31)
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


def keep_temporary_files_in(folder: Path) -> None:
    """For the whole process, if the folder can be written. Large sorts spill into such files.

    SQLITE_TMPDIR would come too late: SQLite reads it when it is imported.
    """
    quoted = str(folder).replace("'", "''")
    with closing(sqlite3.connect(":memory:")) as connection, suppress(sqlite3.OperationalError):
        connection.execute(f"PRAGMA temp_store_directory = '{quoted}'")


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


def unfitness(connection: sa.Connection) -> str | None:
    """Why Tallygate cannot work with the SQLite that this Python has."""
    if sqlite3.sqlite_version_info < _LEAST_VERSION:
        least = ".".join(map(str, _LEAST_VERSION))
        return f"SQLite {sqlite3.sqlite_version} is too old: Tallygate needs {least} or later"
    functions = "SELECT count(*) FROM pragma_function_list WHERE name = 'json_group_array'"
    if not connection.exec_driver_sql(functions).scalar():
        return "this SQLite was built without the JSON functions, which Tallygate needs"
    return None


def blames_the_row(error: BaseException, statement: str) -> bool:
    """A damaged file can break a constraint too.

    Inserts pass over keys that exist, so a key that is not unique shows a damaged index.
    An update takes its values from the stored row, which is the one at fault.
    """
    if isinstance(error, sqlite3.IntegrityError):
        return not str(error).startswith("UNIQUE") and "DO UPDATE" not in statement
    return isinstance(error, sqlite3.DataError)


def cause_of(error: BaseException) -> str:
    """One line with no row data."""
    # Python's own message, which goes on to quote the text that it could not decode.
    words = str(error).partition(" with text ")[0].partition("\n")[0]
    if isinstance(error, sqlite3.IntegrityError) or "malformed" in words or "decode" in words:
        return f"{words} (the file may be damaged: run PRAGMA integrity_check on it)"
    return words
