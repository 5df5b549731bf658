"""Clears what an erasure leaves of its rows in an SQLite file and its write-ahead log."""

import asyncio
import logging
import time
from contextlib import closing, suppress

import sqlalchemy as sa

from tallygate_server import logs
from tallygate_server.store.database import StoreUnavailable
from tallygate_server.store.writing.writer import PATIENCE_SEC, Writer

# Ingest waits while the file is rewritten, and a larger one would outlast its patience.
_LARGEST_REWRITTEN_BYTES = 64 * 1024 * 1024
_RETRY_PAUSE_SEC = 0.05


async def clear(writer: Writer) -> None:
    with suppress(StoreUnavailable):
        await writer.outside_transaction(_rewrite_if_small)
        give_up_at = time.monotonic() + PATIENCE_SEC
        while time.monotonic() < give_up_at:
            if await writer.outside_transaction(_empty_log):
                return
            await asyncio.sleep(_RETRY_PAUSE_SEC)  # a reader still needs the log
    logs.event(logging.WARNING, "erased rows linger in the busy SQLite file: erase again later")


def _rewrite_if_small(connection: sa.Connection) -> None:
    """`secure_delete` zeroes a row, but not the copies of it that page splits left behind."""
    with closing(connection.connection.cursor()) as cursor:
        cursor.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
        if cursor.fetchall()[0][0] <= _LARGEST_REWRITTEN_BYTES:
            cursor.execute("VACUUM")


def _empty_log(connection: sa.Connection) -> bool:
    with closing(connection.connection.cursor()) as cursor:
        cursor.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        return not cursor.fetchall()[0][0]
