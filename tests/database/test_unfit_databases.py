"""A database that cannot work is refused at once, and one that fails has its cause told."""

import logging
import secrets
import sqlite3
from contextlib import closing, contextmanager

import pytest
import sqlalchemy as sa

from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings, SettingsError
from tallygate_server.store import schema, tables
from tallygate_server.store.connecting import postgresql as postgresql_connections
from tallygate_server.store.database import (
    Database,
    StoreUnavailable,
    UnstorableRow,
    open_database,
    url_of,
)
from tallygate_server.store.failures import Failures
from tallygate_server.store.rollups import changes
from tallygate_server.store.writing import bulk
from tests.harness import bodies, databases

EVENTS = tables.analytics_events


def event(number):
    row = {c.name: None if c.nullable else f"{c.name}-{number}" for c in EVENTS.columns}
    return row | {"day": "2026-01-01"}


def store(database, rows):
    with database.writing() as connection, connection.begin():
        return bulk.insert_new(connection, EVENTS, rows)


@pytest.fixture
def sqlite(tmp_path):
    with open_database(Settings(data_dir=str(tmp_path))) as database:
        schema.require_current(database, migrate=True)
        yield database


@contextmanager
def database_with(encoding, server_url):
    name = f"test_{secrets.token_hex(6)}"
    url = sa.make_url(server_url)
    engine = sa.create_engine(url, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)
    with engine.connect() as connection:
        create = f"CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"
        connection.exec_driver_sql(create)
        try:
            yield url.set(database=name).render_as_string(hide_password=False)
        finally:
            connection.exec_driver_sql(f"DROP DATABASE {name} (FORCE)")


def refusal_of(settings):
    with open_database(settings) as database, pytest.raises(OperatorError) as refused:
        schema.require_current(database, migrate=True)
    assert not isinstance(refused.value, StoreUnavailable)  # which a core would wait out
    return str(refused.value)


def test_a_latin1_database_is_refused(postgresql):
    with database_with("LATIN1", postgresql) as url:
        assert "its encoding is LATIN1" in refusal_of(Settings(database_url=url))


def test_an_sql_ascii_database_keeps_every_character(postgresql, start_gateway):
    with database_with("SQL_ASCII", postgresql) as url:
        gateway = start_gateway(database_url=url, migrate=True)
        sent = bodies.event(appVersion="版本é😀", properties=bodies.properties(note="版本é😀"))
        assert gateway.post("/collect", [sent]).json()["rejected"] == []
        (stored,) = gateway.export("analytics")
        assert stored["app_version"] == stored["properties"]["note"] == "版本é😀"
        gateway.stop()


def test_an_old_postgresql_is_refused(postgresql, monkeypatch):
    monkeypatch.setattr(postgresql_connections, "_LEAST_VERSION", 99)
    assert "too old: Tallygate needs 99" in refusal_of(Settings(database_url=postgresql))


def test_an_old_sqlite_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 26, 0))
    assert "too old: Tallygate needs 3." in refusal_of(Settings(data_dir=str(tmp_path)))


def test_an_sqlite_with_999_variables_takes_a_large_commit(sqlite):
    with sqlite.writing() as connection:
        connection.connection.driver_connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
    assert store(sqlite, [event(n % 600) for n in range(700)]) == [True] * 600 + [False] * 100


def test_a_damaged_sqlite_file_does_not_make_good_rows_unstorable(sqlite, monkeypatch):
    monkeypatch.setattr(changes, "_writer", lambda _: "me")
    store(sqlite, [event(1)])
    with closing(sqlite3.connect(sqlite.file)) as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    with sqlite.writing() as connection:
        connection.invalidate()  # and with it the pages that it has in memory
    whole = sqlite.file.read_bytes()
    # In the header of the day's mark, the type of `first_at`: from a text of 13 bytes to NULL.
    at = whole.index(b"\x2d\x21\x11\x27") + 3
    sqlite.file.write_bytes(whole[:at] + b"\x00" + whole[at + 1 :])

    with pytest.raises(StoreUnavailable, match=r"rollup_marks\.first_at .*may be damaged"):
        store(sqlite, [event(2)])
    with pytest.raises(UnstorableRow):
        store(sqlite, [event(3) | {"installation_id": None}])


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        (
            "SET LOCAL ROLE pg_monitor; SELECT 'private' FROM pg_authid",
            "permission denied for table pg_authid (SQLSTATE 42501)",
        ),
        ("DO $$ BEGIN RAISE 'a private value'; END $$", "RaiseException (SQLSTATE P0001)"),
        (
            "DO $$ BEGIN RAISE disk_full USING MESSAGE = 'a private value'; END $$",
            "DiskFull (SQLSTATE 53100)",
        ),
    ],
)
def test_a_cause_is_logged_once_and_quotes_no_value(postgresql, caplog, statement, cause):
    with open_database(Settings(database_url=postgresql)) as database:
        database.failures.are_logged = True
        for _ in range(3):
            with pytest.raises(StoreUnavailable), database.writing() as connection:
                connection.exec_driver_sql(statement)
    assert [(line.levelno, line.fields) for line in caplog.records] == [
        (logging.WARNING, {"cause": f"database {database}: {cause}"})
    ]


def test_a_cause_that_lasts_is_logged_each_minute(caplog):
    seconds = range(0, 150, 10)
    failures = Failures("the file", clock=iter(seconds).__next__)
    failures.are_logged = True
    for _ in seconds:
        with pytest.raises(StoreUnavailable), failures.explained():
            raise sqlite3.OperationalError("disk I/O error")
    assert len(caplog.records) == 3


def test_a_missing_grant_is_named_in_the_cores_log(postgresql, start_gateway):
    with databases.empty_schema(postgresql) as url:
        gateway = start_gateway(database_url=url, migrate=True)
        databases.run_sql(  # the tests connect as a superuser, whom no missing grant can stop
            url,
            "CREATE FUNCTION unprivileged() RETURNS trigger LANGUAGE plpgsql SET role = pg_monitor"
            " AS 'BEGIN PERFORM FROM pg_authid; RETURN NEW; END';"
            " CREATE TRIGGER unprivileged BEFORE INSERT ON pings"
            " FOR EACH ROW EXECUTE FUNCTION unprivileged()",
        )
        gateway.post("/v1/ping", ping := bodies.ping())
        gateway.stop()
    assert gateway.process.log().count("permission denied for table pg_authid") == 1
    assert ping["instance_id"] not in gateway.process.log()


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("postgresql://ada:a,b@h1:5433,h2:5434/db", "db at h1:5433,h2:5434"),
        ("postgresql://ada:a,b@h1/db", "db at h1:5432"),
        ("postgres://h1,h2:5434/db?sslmode=require", "db at h1:5432,h2:5434"),
        ("postgresql://h1,h2", "postgres at h1:5432,h2:5432"),
        ("postgresql://h1,h2/db?port=6432", "db at h1:6432,h2:6432"),
        ("postgresql://[::1]:5433,%2Frun%2Fpg/db", "db at ::1:5433,/run/pg:5432"),
        ("postgresql:///db?host=h1,h2&port=1,2", "db at h1:1,h2:2"),
        ("postgresql:///db?host=h1:1&host=h2:2", "db at h1:1,h2:2"),
    ],
)
def test_libpqs_lists_of_hosts_are_read(url, name):
    assert str(Database(url_of(Settings(database_url=url)))) == name


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ada:hunter2@h1:port,h2/db",
        "postgresql://ada:a@hunter2,b@h1,h2/db",
        "postgresql://ada:hunter2,b",
        "postgresql://ada:hunter2@/db?host=h1,h2,h3&port=1,2",
    ],
)
def test_a_bad_list_of_hosts_is_refused_without_its_password(url):
    with pytest.raises(SettingsError, match="database_url") as refused:
        url_of(Settings(database_url=url))
    assert "hunter2" not in str(refused.value)
