"""Real processes under load on every route lose nothing, double nothing and refuse nothing."""

from collections import Counter

import pytest

from tests.faults.load import Load, assert_stored_once, stored_ids
from tests.faults.relay import Relay
from tests.harness import bodies, databases, postgres
from tests.harness.apps import App
from tests.harness.processes import eventually

pytestmark = pytest.mark.slow


def status_of(gateway):
    reply = gateway.get("/v1/health")
    return reply.json()["status"] if reply.status == 200 else reply.status


def outcomes(gateway):
    return Counter(
        {row["outcome"]: row["count"] for row in gateway.report("outcomes", by=["outcome"])}
    )


def is_drained(gateway):
    return status_of(gateway) == "ok" and not any(gateway.data_dir.glob("spool/*.db"))


def wait_until(gateway, status, load):
    """And then let the load go on in that state."""
    eventually(lambda: status_of(gateway) == status)
    load.wait_for_more()


def assert_all_is_well(gateway, load, *, most_sent_twice=0):
    """A facade sends a call again if the core dies before it has answered."""
    assert load.failures == []
    eventually(lambda: is_drained(gateway), 60)
    assert_stored_once(gateway, load.acknowledged)
    assert stored_ids(gateway).total() == len(load.acknowledged)
    eventually(lambda: outcomes(gateway)["stored"] >= len(load.acknowledged))
    counted = outcomes(gateway)
    assert counted.pop("duplicate", 0) <= most_sent_twice
    assert counted == {"stored": len(load.acknowledged)}


def test_postgresql_crashes_and_the_core_is_killed_before_it_is_back(start_gateway):
    with postgres.running() as server:
        gateway = start_gateway(database_url=server.url, migrate=True)
        (core,) = gateway.process.children("core")
        with Load(gateway.url, App(gateway)) as load:
            load.wait_for_more()
            server.crash()
            wait_until(gateway, "degraded", load)
            load.wait_for_more(200)
            core.kill()
            eventually(lambda: "starting without the database" in gateway.process.log())
            wait_until(gateway, "degraded", load)
            server.start()
            wait_until(gateway, "ok", load)
        assert_all_is_well(gateway, load, most_sent_twice=8)


def test_a_standby_is_promoted(start_gateway):
    with postgres.running() as primary, postgres.running(standby_of=primary) as standby:
        # Without this, PostgreSQL itself loses the last commits in a failover.
        primary.configure("synchronous_standby_names", "*")
        eventually(
            lambda: primary.sql("SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'")
        )
        gateway = start_gateway(database_url=postgres.url_of(primary, standby), migrate=True)
        with Load(gateway.url, App(gateway)) as load:
            load.wait_for_more()
            primary.crash()
            wait_until(gateway, "degraded", load)
            standby.promote()
            wait_until(gateway, "ok", load)
        assert_all_is_well(gateway, load)


def test_the_backends_freeze(start_gateway):
    with postgres.running() as server:
        gateway = start_gateway(database_url=server.url, migrate=True)
        with Load(gateway.url, App(gateway)) as load:
            load.wait_for_more()
            with server.backends_frozen():
                wait_until(gateway, "degraded", load)
                eventually(lambda: "has not answered" in gateway.process.log())
                load.wait_for_more()
            wait_until(gateway, "ok", load)
        assert_all_is_well(gateway, load)


def test_packets_vanish_during_a_commit(start_gateway):
    with postgres.running() as server, Relay(server.port) as relay:
        gateway = start_gateway(database_url=postgres.url_of(relay), migrate=True)
        with Load(gateway.url, App(gateway)) as load:
            load.wait_for_more()
            relay.silence_after(b"COMMIT\0")
            wait_until(gateway, "degraded", load)
            wait_until(gateway, "ok", load)
        assert_all_is_well(gateway, load)


def test_a_core_starts_and_stops_while_no_packet_reaches_its_database(start_gateway):
    with postgres.running() as server, Relay(server.port) as relay:
        gateway = start_gateway(database_url=postgres.url_of(relay), migrate=True)
        ping, later = bodies.ping(), bodies.ping()
        relay.cut()
        assert gateway.post("/v1/ping", ping).status == 200
        (core,) = gateway.process.children("core")
        core.terminate()  # it ends by itself, and the supervisor starts another
        eventually(lambda: "it has not answered yet" in gateway.process.log())
        assert gateway.post("/v1/ping", later).status == 200

        relay.mend()
        eventually(lambda: is_drained(gateway), 60)
        assert_stored_once(gateway, [ping["instance_id"], later["instance_id"]])


def test_the_sqlite_file_is_locked(start_gateway):
    gateway = start_gateway()
    with Load(gateway.url, App(gateway)) as load:
        load.wait_for_more()
        with databases.connect(databases.url_of(gateway)) as connection:
            connection.exec_driver_sql("PRAGMA busy_timeout = 60000")
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            wait_until(gateway, "degraded", load)
        wait_until(gateway, "ok", load)
    assert_all_is_well(gateway, load)
