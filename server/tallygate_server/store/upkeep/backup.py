"""A consistent copy of a live SQLite file."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from tallygate_server.errors import OperatorError
from tallygate_server.store.database import Database
from tallygate_server.store.syncing import sync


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
