"""Runs a long read so that the database stops working on it when nobody waits any more."""

import asyncio
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import psycopg
import sqlalchemy as sa

from tallygate_server.store.database import Database

T = TypeVar("T")

_REPEAT_SEC = 0.1
_CANCEL_SEC = 2


class _Stopped(Exception):
    pass


async def scan(database: Database, read: Callable[[sa.Connection], T], seconds: float) -> T:
    """Like `Database.scan`. Raises TimeoutError after `seconds`, the wait for a turn included."""
    run = _Run()
    try:
        async with asyncio.timeout(seconds):
            return await database.scan(run.read, read, seconds)
    except (asyncio.CancelledError, TimeoutError):
        threading.Thread(target=run.stop, name="stop-scan", daemon=True).start()
        raise


class _Run:
    def __init__(self) -> None:
        self._is_stopped = False
        # The lock keeps a cancellation from reaching whoever gets the connection next.
        self._lock = threading.Lock()
        self._driver: Any = None

    def read(
        self, connection: sa.Connection, read: Callable[[sa.Connection], T], seconds: float
    ) -> T:
        with self._lock:
            self._driver = connection.connection.driver_connection
        try:
            if self._is_stopped:
                raise _Stopped
            if isinstance(self._driver, psycopg.Connection):  # in case this process dies
                limit_ms = round(1000 * (seconds + _CANCEL_SEC))
                connection.exec_driver_sql(f"SET LOCAL statement_timeout = {limit_ms}")
            return read(connection)
        except sa.exc.DBAPIError:
            if self._is_stopped:  # which is no fault of the database's, and must not count as one
                raise _Stopped from None
            raise
        finally:
            with self._lock:
                self._driver = None

    def stop(self) -> None:
        """A cancellation that falls between two statements is lost, so it is repeated."""
        self._is_stopped = True
        while self._interrupt():
            time.sleep(_REPEAT_SEC)

    def _interrupt(self) -> bool:
        with self._lock, suppress(psycopg.Error, sqlite3.Error):
            if isinstance(self._driver, psycopg.Connection):
                self._driver.cancel_safe(timeout=_CANCEL_SEC)
            elif self._driver is not None:
                self._driver.interrupt()
        return self._driver is not None
