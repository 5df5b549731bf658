"""Connections to PostgreSQL. Their sessions keep no state, so that PgBouncer can share them."""

import threading
from typing import Any, cast

import psycopg
import sqlalchemy as sa

from tallygate_server.store.connecting.postgresql_driver import Connection, connect_to_primary

_LEAST_VERSION = 12
# SQL_ASCII converts nothing, so it gives back the UTF-8 that it was given.
_ENCODINGS = ("UTF8", "SQL_ASCII")
# Every short write holds this advisory lock, shared, so that other cores can recognise it.
_WRITER_MARK = 0x7A118

_READING = (
    "SET LOCAL lock_timeout = '1500ms'",
    "SET LOCAL timezone = 'UTC'",
    "SET LOCAL datestyle = 'ISO'",
)
_WRITING = (
    "SET LOCAL lock_timeout = '500ms'",
    # Or Citus takes one commit to a table at a time. It ends a deadlock, and the loser is retried.
    "SET LOCAL citus.enable_deadlock_prevention = off",
    # Every other value flushes the commit to disk, and is the operator's choice.
    "SELECT set_config('synchronous_commit', 'on', true)"
    " WHERE current_setting('synchronous_commit') = 'off'",
)
_SHORT = (
    "SET LOCAL statement_timeout = '5s'",  # a live server gives up before we hang up
    "SET LOCAL idle_in_transaction_session_timeout = '5s'",  # frees a frozen core's locks
)
# Neither limit runs while the server waits for the rest of a statement, or for its answer to be
# read. This one does, from PostgreSQL 17 on. Before that, a core that meets the locks ends them.
_WHOLE_TRANSACTION = "SET LOCAL transaction_timeout = '10s'"
_END_FROZEN_WRITERS = f"""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity JOIN pg_locks USING (pid)
    WHERE locktype = 'advisory' AND classid = 0 AND objid = {_WRITER_MARK}
      AND datname = current_database() AND usename = current_user
      AND wait_event IN ('ClientRead', 'ClientWrite') AND state_change < now() - interval '5s'
"""

# The SQLSTATE classes whose messages name only tables, roles, files and limits.
_QUOTING_NO_VALUES = ("08", "25", "28", "2B", "3D", "3F", "40", "42", "53", "55", "57", "58")


def make_engine(
    url: sa.URL, *, writes: bool, connections: int, closing: threading.Event
) -> sa.Engine:
    """Once `closing` is set, no connection waits for the server any longer."""
    engine = sa.create_engine(
        url,
        pool_size=connections,
        max_overflow=0,
        hide_parameters=True,
        connect_args={"prepare_threshold": None, "client_encoding": "utf8"},
    )
    met_a_lock = False

    @sa.event.listens_for(engine, "do_connect")
    def connect(_dialect: Any, _record: Any, _args: Any, options: dict[str, Any]) -> Connection:
        return connect_to_primary(options, closing)

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        nonlocal met_a_lock
        driver = cast("Connection", connection.connection.driver_connection)
        is_long = connection.get_execution_options().get("long_work", False)
        statements = [*(_WRITING if writes else _READING), *(() if is_long else _SHORT)]
        if writes and not is_long:
            statements.append(f"SELECT pg_advisory_xact_lock_shared({_WRITER_MARK})")
            if driver.info.server_version >= 17_00_00:
                statements.append(_WHOLE_TRANSACTION)
            if met_a_lock:
                statements.append(_END_FROZEN_WRITERS)
                met_a_lock = False
        driver.waits_without_limit = False
        connection.exec_driver_sql("; ".join(statements))  # in one round trip
        driver.waits_without_limit = is_long

    @sa.event.listens_for(engine, "handle_error")
    def note(context: sa.engine.ExceptionContext) -> None:
        nonlocal met_a_lock
        if isinstance(context.original_exception, psycopg.errors.LockNotAvailable):
            met_a_lock = True
        elif isinstance(context.original_exception, psycopg.errors.ReadOnlySqlTransaction):
            context.is_disconnect = True  # the next connection looks for the primary

    if not writes:  # the writer learns the same from its errors, and retries by itself
        sa.event.listen(engine, "checkout", _require_primary)
    return engine


def _require_primary(connection: Connection, *_: Any) -> None:
    """A server that was demoted still answers, but with data that grows stale."""
    connection.waits_without_limit = False
    if connection.is_new:
        connection.is_new = False
        return
    try:
        if connection.role() == "read-write":
            return
    except psycopg.Error as error:
        raise sa.exc.InvalidatePoolError from error
    raise sa.exc.InvalidatePoolError


def unfitness(connection: sa.Connection) -> str | None:
    """Why Tallygate cannot work with this database, however long it waits."""
    server = cast("Connection", connection.connection.driver_connection).info
    if (version := server.server_version // 10_000) < _LEAST_VERSION:
        return f"PostgreSQL {version} is too old: Tallygate needs {_LEAST_VERSION} or later"
    if (encoding := server.parameter_status("server_encoding")) not in _ENCODINGS:
        return f"its encoding is {encoding}: Tallygate needs one created with ENCODING 'UTF8'"
    return None


def blames_the_row(error: psycopg.Error) -> bool:
    # Inserts pass over keys that exist, so a violated unique index is a damaged one.
    if isinstance(error, psycopg.errors.UniqueViolation):
        return False
    return isinstance(error, psycopg.DataError | psycopg.IntegrityError)


def cause_of(error: psycopg.Error) -> str:
    """One line with no row data. The server's own words are used only where they hold none."""
    if error.sqlstate is None:  # from libpq, or from us
        return str(error).strip().partition("\n")[0]
    from_a_trigger = error.diag.source_function == "exec_stmt_raise"
    is_safe = error.sqlstate.startswith(_QUOTING_NO_VALUES) and not from_a_trigger
    words = error.diag.message_primary if is_safe else type(error).__name__
    return f"{words} (SQLSTATE {error.sqlstate})"
