"""How much room a disk has, and how much of it is kept back from records.

Deleting needs room too, for SQLite's write-ahead log, and so does starting.
"""

import shutil
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

_MOST_RESERVED_BYTES = 128 * 1024 * 1024
_MOST_RESERVED_SHARE = 0.25

USED_BYTES = (
    "SELECT (page_count - freelist_count) * page_size"
    " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
)
_REUSABLE_BYTES = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size"


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(folder).free


def bytes_for_records(folder: Path, *, reusable: int = 0, promised: int = 0) -> int:
    """The room above the reserve, which is negative once the reserve is reached.

    `reusable` bytes are free inside a file. They cannot stand in for more than half of the
    reserve, since the log cannot use them. `promised` bytes are about to be taken.
    """
    disk = shutil.disk_usage(folder)
    reserve = min(_MOST_RESERVED_BYTES, int(disk.total * _MOST_RESERVED_SHARE))
    free = disk.free - promised
    return free - reserve + (reusable if free >= reserve // 2 else 0)


def is_tight(file: Path) -> bool:
    """Whether the file's log, left to grow as usual, could use up the disk."""
    return free_bytes(file.resolve().parent) < 2 * _MOST_RESERVED_BYTES


def log_bytes(file: Path) -> int:
    try:
        return Path(f"{file}-wal").stat().st_size
    except FileNotFoundError:
        return 0


def used_bytes(connection: sa.Connection) -> int:
    return _number(connection, USED_BYTES)


def reusable_bytes(connection: sa.Connection) -> int:
    return _number(connection, _REUSABLE_BYTES)


def empty_log(connection: sa.Connection) -> bool:
    """Move the log into the file, and give its room back. False if a reader still needs it."""
    return not _number(connection, "PRAGMA wal_checkpoint(TRUNCATE)")


def _number(connection: sa.Connection, query: str) -> int:
    """Past SQLAlchemy, which would begin a transaction."""
    with closing(connection.connection.cursor()) as cursor:
        cursor.execute(query)
        return int(cursor.fetchall()[0][0])
