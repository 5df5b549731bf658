"""A consistent copy of a live SQLite file."""

import fcntl
import os
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from tallygate_server.errors import OperatorError
from tallygate_server.store.database import Database


def back_up(database: Database, destination: Path) -> None:
    """Copy one snapshot, without blocking the writer. The destination appears whole or not."""
    if database.file is None:
        raise OperatorError("backup copies an SQLite file; use pg_dump for PostgreSQL")
    if not database.file.exists():
        raise OperatorError(f"there is no database at {database.file}")
    if destination.exists():
        raise OperatorError(f"{destination} exists already; name a new file")
    source_uri = f"{database.file.absolute().as_uri()}?mode=ro"
    try:
        with tempfile.TemporaryDirectory(dir=destination.parent, prefix=".backup-") as folder:
            partial = Path(folder, destination.name)
            partial.touch(mode=0o600)
            with closing(sqlite3.connect(source_uri, uri=True)) as source:
                source.execute("VACUUM INTO ?", (str(partial),))
            sync(partial)
            partial.rename(destination)
        sync(destination.parent)  # or a power cut could still undo the rename
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", error)
        raise OperatorError(f"cannot back up to {destination}: {cause}") from None


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if hasattr(fcntl, "F_FULLFSYNC"):  # on macOS, fsync leaves the data in the drive's cache
            with suppress(OSError):  # not every file system there has it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)
