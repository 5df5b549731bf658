"""Empty databases for tests, and a DBA's way into them."""

import os
import secrets
from contextlib import contextmanager

import sqlalchemy as sa

from tests.harness import postgres
from tests.harness.processes import TIME_ZONE, tallygate

# Names a PostgreSQL or Citus database to test against. Each test gets a schema of its own in it.
SERVER_VARIABLE = "TALLYGATE_TEST_DATABASE_URL"


@contextmanager
def postgresql_url():
    if named := os.environ.get(SERVER_VARIABLE):
        yield named
    else:
        with postgres.running() as server:
            yield server.url


@contextmanager
def empty_schema(server_url):
    """The URL of a new schema, whose sessions are not in UTC."""
    name = f"test_{secrets.token_hex(6)}"
    run_sql(server_url, f"CREATE SCHEMA {name}")
    options = f"-csearch_path={name} -ctimezone={TIME_ZONE}"
    try:
        url = sa.make_url(server_url).update_query_dict({"options": options})
        yield url.render_as_string(hide_password=False)
    finally:
        run_sql(server_url, f"DROP SCHEMA {name} CASCADE")


@contextmanager
def storage_settings(server_url):
    """The settings of a gateway on an empty database: SQLite, if there is no server."""
    if server_url is None:
        yield {}
        return
    with empty_schema(server_url) as url:
        if has_citus(url):
            tallygate("db", "upgrade", database_url=url)
            tallygate("db", "distribute", database_url=url)
        yield {"database_url": url, "migrate": True}


def has_citus(url):
    return bool(run_sql(url, "SELECT 1 FROM pg_extension WHERE extname = 'citus'"))


def url_of(gateway):
    return gateway.settings.get("database_url", f"sqlite:///{gateway.data_dir}/tallygate.db")


@contextmanager
def connect(url):
    """A connection in a transaction, which commits when the block ends."""
    url = sa.make_url(url)
    if url.get_backend_name() != "sqlite":
        url = url.set(drivername="postgresql+psycopg")
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        yield connection


def run_sql(url, statement, **parameters):
    with connect(url) as connection:
        result = connection.execute(sa.text(statement), parameters)
        return result.all() if result.returns_rows else None
