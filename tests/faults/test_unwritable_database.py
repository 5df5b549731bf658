"""With no spool, a database that takes no writes means 503, never 2xx, until it is mended."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import psutil
import pytest

from tallygate.v1 import ingest_pb2
from tests.faults import wire
from tests.faults.load import Load, assert_stored_once, one_of_each
from tests.harness import bodies, databases, postgres
from tests.harness.locks import locked
from tests.harness.processes import eventually

PING = {"sdk": {"name": "go"}, "sdk_version": "1"}


def assert_every_route_is_unavailable(gateway):
    with ThreadPoolExecutor() as pool:
        for reply in pool.map(lambda each: gateway.post(*each[:2]), one_of_each()):
            assert (reply.status, reply.reason) == (503, "unavailable")
            assert reply.headers["Retry-After"] == "1"
    with pytest.raises(grpc.RpcError) as refused:
        gateway.ingest.IngestPings(ingest_pb2.IngestPingsRequest(pings=[PING]), timeout=60)
    assert refused.value.code() == grpc.StatusCode.UNAVAILABLE


def test_a_locked_database_gives_503_until_it_is_free(start_gateway, storage):
    gateway = start_gateway(**storage, spool_max_bytes=0)
    with locked(databases.url_of(gateway)):
        assert_every_route_is_unavailable(gateway)
        assert gateway.export("pings") == []  # reading goes on

    with Load(gateway.url) as load:
        load.wait_for_more(20)
    assert_stored_once(gateway, load.acknowledged)
    assert "died" not in gateway.process.log()


@pytest.mark.skipif(not psutil.LINUX, reason="limits the file size of another process")
def test_a_disk_that_fills_under_load_gives_503_until_there_is_room(start_gateway):
    gateway = start_gateway(spool_max_bytes=0)
    (core,) = gateway.process.children("core")
    unlimited = core.rlimit(psutil.RLIMIT_FSIZE)
    with Load(gateway.url) as load:
        load.wait_for_more(20)
        room = (gateway.data_dir / "tallygate.db-wal").stat().st_size + 100_000
        core.rlimit(psutil.RLIMIT_FSIZE, (min(room, 2_000_000), unlimited[1]))
        eventually(lambda: load.failures)
        eventually(lambda: "is postponed" in gateway.process.log())
        core.rlimit(psutil.RLIMIT_FSIZE, unlimited)
        load.wait_for_more()

    assert set(load.failures) == {503}
    assert_stored_once(gateway, load.acknowledged)
    assert gateway.process.children("core") == [core]
    assert databases.run_sql(databases.url_of(gateway), "PRAGMA integrity_check") == [("ok",)]


@pytest.mark.slow
def test_a_full_postgresql_gives_503_until_there_is_room(start_gateway):
    """A trigger raises the error that PostgreSQL has for a full disk."""
    with postgres.running() as server:
        url = server.url
        gateway = start_gateway(database_url=url, migrate=True, spool_max_bytes=0)
        databases.run_sql(
            url,
            "CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql"
            " AS 'BEGIN RAISE disk_full; END'",
        )
        for table in ("pings", "install_beacons", "install_events", "analytics_events"):
            trigger = f"CREATE TRIGGER no_room BEFORE INSERT ON {table} EXECUTE FUNCTION no_room()"
            databases.run_sql(url, trigger)
        assert_every_route_is_unavailable(gateway)
        assert gateway.get("/v1/health").status == 503

        databases.run_sql(url, "DROP FUNCTION no_room CASCADE")
        with Load(gateway.url) as load:
            load.wait_for_more(20)
        assert_stored_once(gateway, load.acknowledged)
        gateway.stop()


def test_a_frozen_core_fills_the_facades_queue_and_the_rest_gets_503(start_gateway):
    gateway = start_gateway()
    (core,) = gateway.process.children("core")
    body = json.dumps(bodies.batch(events=[{"name": "first_run"}] * 500)).encode()
    with ExitStack() as stack:
        core.suspend()
        stack.callback(core.resume)
        clients = [stack.enter_context(wire.connect(gateway.settings["http"])) for _ in range(150)]
        for part in (wire.head("/v1/ingest", len(body)) + body[:-1], body[-1:]):  # all end at once
            for client in clients:
                client.sendall(part)
        replies = [wire.read_reply(client) for client in clients]

    assert {(reply.status, reply.headers["Retry-After"]) for reply in replies} == {(503, "1")}
    assert {reply.reason for reply in replies} == {"overloaded", "unavailable"}
    eventually(lambda: gateway.post("/v1/ping", bodies.ping()).status == 200)
    assert gateway.get("/v1/health").status == 200


@pytest.mark.parametrize(
    "pings",
    [[PING] * 10_000, [PING | {"features": ["x" * 60_000]}] * 150],
    ids=["by items", "by bytes"],
)
def test_a_locked_database_fills_the_cores_queue_and_the_rest_is_refused(start_gateway, pings):
    gateway = start_gateway(spool_max_bytes=0)
    request = ingest_pb2.IngestPingsRequest(pings=pings)

    def codes_of_a_burst():
        calls = [gateway.ingest.IngestPings.future(request, timeout=60) for _ in range(12)]
        return {call.code() for call in calls}

    with locked(databases.url_of(gateway)):
        codes = codes_of_a_burst()
    assert codes == {grpc.StatusCode.RESOURCE_EXHAUSTED, grpc.StatusCode.UNAVAILABLE}
    eventually(lambda: gateway.post("/v1/ping", bodies.ping()).status == 200)
