"""Clears what an erasure leaves of its rows in an SQLite file and its write-ahead log."""

import asyncio
import time
from contextlib import closing, suppress
from pathlib import Path

import sqlalchemy as sa

from tallygate_server.store.database import StoreUnavailable
from tallygate_server.store.upkeep import room
from tallygate_server.store.writing.writer import PATIENCE_SEC, Writer

# Ingest waits while the file is rewritten, and a larger one would outlast its patience.
_LARGEST_REWRITTEN_BYTES = 64 * 1024 * 1024
_RETRY_PAUSE_SEC = 0.05

_IN_POSTGRESQL = (
    "Bytes of the erased records may remain in PostgreSQL's files until `tallygate db compact`"
    " rewrites the tables, and in its write-ahead log and any archive of it."
)
_NOT_REWRITTEN = (
    "Bytes of the erased records may remain in unused parts of the SQLite file, which is too"
    " large to rewrite now. To clear them, stop the gateway and run `tallygate db compact`."
)
_BUSY = "Bytes of the erased records may remain in the SQLite file, which is busy. Erase again."


async def clear(writer: Writer, file: Path | None) -> str | None:
    """Clear what can be cleared. If bytes may remain, return a sentence that says where."""
    if file is None:
        return _IN_POSTGRESQL
    with suppress(StoreUnavailable):
        was_rewritten = await writer.outside_transaction(lambda it: _rewrite_if_small(it, file))
        give_up_at = time.monotonic() + PATIENCE_SEC
        while time.monotonic() < give_up_at:
            if await writer.outside_transaction(room.empty_log):
                return None if was_rewritten else _NOT_REWRITTEN
            await asyncio.sleep(_RETRY_PAUSE_SEC)  # a reader still needs the log
    return _BUSY


def _rewrite_if_small(connection: sa.Connection, file: Path) -> bool:
    """`secure_delete` zeroes a row, but not the copies of it that page splits left behind."""
    used = room.used_bytes(connection)
    # The rewriting makes a temporary copy, and then a second one in the log.
    if used > _LARGEST_REWRITTEN_BYTES or room.bytes_for_records(file.resolve().parent) < 2 * used:
        return False
    with closing(connection.connection.cursor()) as cursor:
        cursor.execute("VACUUM")
    return True
