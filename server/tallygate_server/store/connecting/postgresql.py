"""Connections to PostgreSQL. Their sessions keep no state, so that PgBouncer can share them."""

import sqlalchemy as sa

from tallygate_server.settings import SettingsError

_URL_DEFAULTS = {"connect_timeout": "2", "tcp_user_timeout": "10000"}


def completed(url: sa.URL) -> sa.URL:
    """The URL with our driver, and our defaults for the options that it leaves out."""
    # The rest of a password, which errors would print as the host or the name.
    if "@" in f"{url.host}{url.database}{''.join(url.query)}":
        raise SettingsError("database_url: write an @ in the password as %40")
    return url.set(drivername="postgresql+psycopg", query={**_URL_DEFAULTS, **url.query})


def make_engine(url: sa.URL, *, writes: bool, connections: int) -> sa.Engine:
    engine = sa.create_engine(
        url,
        pool_size=connections,
        max_overflow=0,
        hide_parameters=True,
        pool_pre_ping=not writes,  # the writer retries by itself
        connect_args={"prepare_threshold": None, "client_encoding": "utf8"},
    )

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        connection.exec_driver_sql(
            "SET LOCAL lock_timeout = '500ms'"
            if writes
            else "SET LOCAL lock_timeout = '1500ms'; SET LOCAL timezone = 'UTC';"
            " SET LOCAL datestyle = 'ISO'"
        )

    return engine
