"""Rewrites a database without the room that deleted rows left, and without their bytes."""

import math
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import psycopg
import sqlalchemy as sa

from tallygate_server.errors import OperatorError
from tallygate_server.store import tables
from tallygate_server.store.connecting.postgresql import cause_of
from tallygate_server.store.database import Database
from tallygate_server.store.syncing import sync
from tallygate_server.store.upkeep import citus, room


def compact(database: Database) -> tuple[int, int]:
    """Return the size in bytes before and after."""
    if database.file is None:
        return _compact_tables(database)
    if not database.file.exists():
        raise OperatorError(f"there is no database at {database}")
    database.claim()
    file = database.file.resolve()
    before = file.stat().st_size + room.log_bytes(file)
    try:
        _replace_with_copy(file)
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", error)
        raise OperatorError(f"cannot compact {database}: {cause}") from None
    return before, file.stat().st_size


def _replace_with_copy(file: Path) -> None:
    """A plain VACUUM needs room for two copies of the rows, and this for one."""
    copy = Path(f"{file}.compacting")
    copy.unlink(missing_ok=True)  # of a run that was killed
    with closing(sqlite3.connect(file, isolation_level=None, timeout=1)) as source:
        # Fails while another program has the file open, which would go on using the old one.
        source.execute("PRAGMA locking_mode = EXCLUSIVE")
        source.execute("PRAGMA journal_mode = DELETE")
        source.executescript("BEGIN EXCLUSIVE; COMMIT")
        try:
            copy.touch(mode=0o600)
            source.execute("VACUUM INTO ?", (str(copy),))
            _take_owner_and_mode(copy, file.stat())
            sync(copy)
            copy.replace(file)
            sync(file.parent)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_FULL:
                raise
            copy.unlink()
            raise OperatorError(_lack_of_room(source, file)) from None
        finally:
            copy.unlink(missing_ok=True)


def _take_owner_and_mode(copy: Path, original: os.stat_result) -> None:
    """Or a gateway could not open the file that root had compacted."""
    with suppress(PermissionError):
        os.chown(copy, original.st_uid, original.st_gid)
    copy.chmod(original.st_mode)


def _lack_of_room(source: sqlite3.Connection, file: Path) -> str:
    (needed,) = source.execute(room.USED_BYTES).fetchone()
    return (
        f"compacting needs up to {math.ceil(needed / 1e6):,} MB free in {file.parent}, which has"
        f" {room.free_bytes(file.parent) // 10**6:,} MB. Nothing was changed. Purge or erase first,"
        " or write `tallygate backup` to another disk and restore that copy, which is compact"
    )


def _compact_tables(database: Database) -> tuple[int, int]:
    with database.reading() as connection:  # an older revision has fewer tables
        present = sa.inspect(connection).get_table_names()
    if not (names := [name for name in tables.metadata.tables if name in present]):
        raise OperatorError(f"database {database} has none of Tallygate's tables")
    before = _size(database, names)
    with database.writing(long_work=True) as connection:
        # Past SQLAlchemy, since VACUUM refuses to run in a transaction.
        driver: Any = connection.connection.driver_connection
        driver.autocommit = True
        driver.waits_without_limit = True
        try:
            for name in names:
                _rewrite(driver, name)
        except psycopg.Error as error:
            raise OperatorError(f"cannot compact {database}: {cause_of(error)}") from None
        finally:
            connection.invalidate()
    return before, _size(database, names)


def _rewrite(driver: psycopg.Connection[Any], table: str) -> None:
    """Without the right to it, VACUUM only warns. A table that was rewritten has a new file."""
    file_of = "SELECT pg_relation_filenode(%s)"
    old_file = driver.execute(file_of, [table]).fetchone()
    driver.execute(f"VACUUM (FULL, ANALYZE) {table}")
    if driver.execute(file_of, [table]).fetchone() == old_file:
        raise OperatorError(f"cannot compact {table}: run this as the role that owns the tables")


def _size(database: Database, names: list[str]) -> int:
    with database.reading() as connection:
        return sum(citus.total_bytes(connection, name) for name in names)
