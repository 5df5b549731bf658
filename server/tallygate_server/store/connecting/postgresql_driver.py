"""psycopg connections that find the primary, and that hang up on a server that falls silent."""

import threading
import time
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen
from psycopg.conninfo import conninfo_attempts

T = TypeVar("T")

# With two seconds to pass over a host that is gone, a new connection stands within ten.
SILENCE_SEC = 6.0


class HungUp(psycopg.OperationalError):
    """We closed the connection. Whether a commit in progress took effect is not known."""


class Connection(psycopg.Connection[Any]):
    """Keepalives cannot tell a frozen backend or a stuck proxy from a busy one; a deadline can."""

    waits_without_limit = False
    is_new = True
    closing: threading.Event

    def wait(self, gen: PQGen[T], *args: Any, **kwargs: Any) -> T:
        """psycopg waits for the server nowhere else."""
        try:
            return super().wait(self._watched(gen), *args, **kwargs)
        except HungUp:
            self.close()
            raise

    def _watched(self, exchange: PQGen[T]) -> PQGen[T]:
        heard_at = time.monotonic()
        try:
            awaited = next(exchange)
            while True:
                if ready := (yield awaited):  # false ten times a second, while nothing comes
                    heard_at = time.monotonic()
                elif self.closing.is_set():
                    raise HungUp("Tallygate is stopping")
                elif not self.waits_without_limit and time.monotonic() - heard_at > SILENCE_SEC:
                    raise HungUp(f"the server has not answered for {SILENCE_SEC:g} s")
                awaited = exchange.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result

    def role(self) -> str:
        """`read-write`, `read-only` for a primary that takes no writes, or `standby`."""
        self.autocommit = True
        try:
            ((is_standby, read_only),) = self.execute(
                "SELECT pg_is_in_recovery(), current_setting('transaction_read_only')::boolean"
            )
        except psycopg.Error:
            self.close()
            raise
        self.autocommit = False
        return "standby" if is_standby else "read-only" if read_only else "read-write"


def connect_to_primary(options: dict[str, Any], closing: threading.Event) -> Connection:
    """The first server that takes writes, or else a read-only primary, which can still be read.

    This does the work of `target_session_attrs=read-write` by asking each server. libpq goes by
    the server's greeting, which PgBouncer repeats from before a standby was promoted.
    """
    read_only, failures = [], []
    for attempt in conninfo_attempts(options):
        if closing.is_set():
            raise HungUp("Tallygate is stopping")
        try:
            connection = _connect(attempt, closing)
            role = connection.role()
        except psycopg.OperationalError as error:
            failures.append(str(error).strip().partition("\n")[0])
            continue
        if role == "read-write":
            return connection
        if role == "read-only":
            read_only.append(attempt)
        else:
            failures.append(f"{connection.info.host}:{connection.info.port} is a standby")
        connection.close()
    if read_only:
        return _connect(read_only[0], closing)
    raise psycopg.OperationalError("; ".join(dict.fromkeys(failures)))


def _connect(options: dict[str, Any], closing: threading.Event) -> Connection:
    connection = Connection.connect(**options)
    connection.closing = closing
    return connection
