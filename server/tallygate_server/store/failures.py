"""What a database error means, and the one place that logs its cause."""

import logging
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psycopg
import sqlalchemy as sa

from tallygate_server import logs
from tallygate_server.errors import OperatorError
from tallygate_server.store.connecting import postgresql, sqlite

LOG_AGAIN_SEC = 60


class StoreUnavailable(OperatorError):
    """The database is away, full or locked. The same work may succeed later."""


class UnstorableRow(Exception):
    """The database refuses the data itself."""


class Failures:
    def __init__(self, database: str, clock: Callable[[], float] = time.monotonic) -> None:
        # A command, or a core that cannot start, prints the cause in its one line instead.
        self.are_logged = False
        self._database = database
        self._clock = clock
        self._logged_at: dict[str, float] = {}

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turns the drivers' errors into `UnstorableRow` and `StoreUnavailable`."""
        try:
            yield
        except (sa.exc.DBAPIError, sqlite3.Error, psycopg.Error) as error:
            original = getattr(error, "orig", error)
            if isinstance(original, psycopg.Error):
                is_the_row = postgresql.blames_the_row(original)
                cause = postgresql.cause_of(original)
            else:
                is_the_row = sqlite.blames_the_row(original, getattr(error, "statement", "") or "")
                cause = sqlite.cause_of(original)
            if is_the_row:
                raise UnstorableRow from error
            cause = f"database {self._database}: {' '.join(cause.split())}"
            self._log(cause)
            raise StoreUnavailable(cause) from error

    def _log(self, cause: str) -> None:
        now = self._clock()
        recent = {c: at for c, at in self._logged_at.items() if now - at < LOG_AGAIN_SEC}
        if self.are_logged and cause not in recent:
            self._logged_at = recent | {cause: now}
            logs.event(logging.WARNING, "the database cannot be used", cause=cause)
