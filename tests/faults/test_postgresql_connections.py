"""The store's connections, against servers that fail over, freeze and fall silent."""

import asyncio
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from tallygate_server.settings import Settings
from tallygate_server.store.connecting import postgresql_driver
from tallygate_server.store.database import StoreUnavailable, open_database
from tests.faults.relay import Relay
from tests.harness import postgres
from tests.harness.processes import eventually

KEYS = itertools.count()
TABLE = "CREATE TABLE notes (key integer PRIMARY KEY, note text)"


@pytest.fixture(scope="module")
def server():
    with postgres.running() as running:
        running.sql(TABLE)
        yield running


@pytest.fixture
def relay(server):
    with Relay(server.port) as running:
        yield running


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(postgresql_driver, "SILENCE_SEC", 1)


def database_at(*places):
    return open_database(Settings(database_url=postgres.url_of(*places)))


def insert(connection, key, note=""):
    statement = sa.text("INSERT INTO notes VALUES (:key, :note) ON CONFLICT DO NOTHING")
    connection.execute(statement, {"key": key, "note": note})


def write(database, key=None):
    """The port of the server that took a row, or None."""
    try:
        with database.writing() as connection, connection.begin():
            insert(connection, next(KEYS) if key is None else key)
            return port_of(connection)
    except StoreUnavailable:
        return None


def port_of(connection):
    return connection.scalar(sa.text("SELECT inet_server_port()"))


def look_up(database):
    return asyncio.run(database.look_up(port_of))


def test_a_standby_is_passed_over_until_it_is_promoted():
    with postgres.running() as primary:
        primary.sql(TABLE)
        with postgres.running(standby_of=primary) as standby, database_at(standby, primary) as both:
            assert write(both) == look_up(both) == primary.port

            primary.crash()
            assert not write(both)
            with pytest.raises(StoreUnavailable, match=f"{standby.address} is a standby.*refused"):
                look_up(both)
            primary.start()
            assert write(both) == look_up(both) == primary.port

            standby.promote()
            primary.configure("default_transaction_read_only", "on")
            with database_at(primary, standby) as reversed_order:
                assert eventually(lambda: write(reversed_order) == standby.port)
            assert eventually(lambda: write(both) == standby.port)  # it had a connection open
            assert look_up(both) == standby.port


def test_a_standby_that_is_briefly_behind_the_primarys_name_is_not_kept(server, relay):
    with postgres.running(standby_of=server) as standby, database_at(relay) as database:
        relay.port = standby.port
        assert not write(database)
        relay.port = server.port
        assert write(database) == look_up(database) == server.port


def test_a_primary_that_takes_no_writes_can_still_be_read(server):
    with database_at(server) as database:
        assert write(database) == look_up(database)
        server.configure("default_transaction_read_only", "on")
        try:
            eventually(lambda: not write(database))
            assert look_up(database) == look_up(database) == server.port
        finally:
            server.configure("default_transaction_read_only", "off")
        eventually(lambda: write(database))


def test_frozen_backends_are_left_for_new_ones(server, impatient):
    with database_at(server) as database:
        assert write(database) == look_up(database)
        with server.backends_frozen():
            assert not write(database)
            assert write(database) == look_up(database) == server.port


def test_a_commit_whose_answer_vanishes_is_given_up(relay, impatient):
    with database_at(relay) as database:
        relay.silence_after(b"COMMIT\0")
        with (
            pytest.raises(StoreUnavailable, match="has not answered for 1 s"),
            database.writing() as connection,
            connection.begin(),
        ):
            insert(connection, next(KEYS))
        assert write(database)


def test_a_look_up_whose_answer_vanishes_frees_its_thread(relay, impatient):
    with database_at(relay) as database:
        relay.silence_after(b"inet_server_port()")
        with pytest.raises(StoreUnavailable, match="has not answered"):
            look_up(database)
        assert look_up(database)


def test_long_work_outlasts_the_limits(server, impatient):
    def slowly(connection):
        connection.exec_driver_sql("SELECT pg_sleep(1.3)")
        limits = ("statement_timeout", "idle_in_transaction_session_timeout")
        return {connection.exec_driver_sql(f"SHOW {limit}").scalar() for limit in limits}

    with database_at(server) as database, ThreadPoolExecutor() as pool:
        report = pool.submit(asyncio.run, database.scan(slowly))
        with database.writing(long_work=True) as connection:
            assert slowly(connection) == report.result() == {"0"}


def test_a_stop_does_not_wait_for_a_report_on_a_silent_server(relay):
    started = threading.Event()

    def report(connection):
        port_of(connection)
        relay.cut()
        started.set()
        port_of(connection)

    with ThreadPoolExecutor() as pool:
        with database_at(relay) as database:
            running = pool.submit(asyncio.run, database.scan(report))
            assert started.wait(30)
        assert "stopping" in str(running.exception())


@pytest.mark.slow
@pytest.mark.parametrize("where", ["between", "within"])
def test_a_core_that_freezes_between_or_within_statements_loses_its_locks(where):
    """To the server, a frozen core is one whose bytes stop coming."""
    with postgres.running() as own, Relay(own.port) as relay:
        own.sql(TABLE)
        with database_at(relay) as frozen, database_at(own) as other:

            def freeze_with_a_lock():
                with frozen.writing() as connection, connection.begin():
                    insert(connection, 1)
                    if where == "between":
                        relay.cut()
                    relay.silence_after(b"half of a note")
                    insert(connection, 2, "half of a note, and the rest")

            with pytest.raises(StoreUnavailable):
                freeze_with_a_lock()
            ((version,),) = own.sql("SHOW server_version_num")
            if where == "between" or int(version) >= 170000:  # no other core need ask for it
                held = "SELECT 1 FROM pg_locks WHERE locktype = 'transactionid'"
                eventually(lambda: not own.sql(held), 15)
            eventually(lambda: write(other, key=1), 15)


def test_commits_outlive_a_crash_although_synchronous_commit_is_off():
    with postgres.running() as own, database_at(own) as database:
        own.sql(TABLE)
        own.configure("wal_writer_delay", "10s")
        own.configure("synchronous_commit", "off")
        eventually(lambda: own.sql("SHOW synchronous_commit") == [("off",)])
        assert all(write(database) for _ in range(20))
        own.crash()
        own.start()
        assert own.sql("SELECT count(*) FROM notes") == [(20,)]


@pytest.mark.parametrize("level", ["local", "remote_write", "remote_apply"])
def test_a_synchronous_commit_that_is_durable_is_left_alone(server, level):
    url = f"{server.url}?options=-csynchronous_commit%3D{level}"
    with open_database(Settings(database_url=url)) as database, database.writing() as connection:
        assert connection.exec_driver_sql("SHOW synchronous_commit").scalar() == level
