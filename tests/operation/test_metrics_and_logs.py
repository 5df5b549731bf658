"""What an operator watches: `/metrics`, and JSON logs with request ids."""

import asyncio
import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import grpc
import pytest
from msgspec.structs import asdict
from prometheus_client.parser import text_string_to_metric_families

from tallygate.v1 import admin_pb2
from tallygate_server.dashboard.client import CORES, Client
from tallygate_server.dashboard.metrics import CoresByName
from tallygate_server.settings import Settings
from tallygate_server.transport import rpc
from tests.faults import wire
from tests.harness import bodies
from tests.harness.gateway import ANY_PORTS, bearer, request
from tests.harness.processes import Process, eventually

SETTINGS = {"log_level": "debug"}
START_TIME = re.compile(r"^process_start_time_seconds (.*)", re.MULTILINE)


def samples(gateway):
    reply = gateway.get_admin("/metrics")
    assert reply.status == 200
    families = text_string_to_metric_families(reply.body.decode())
    return [sample for family in families for sample in family.samples]


def value(gateway, name, **labels):
    (found,) = (
        sample.value
        for sample in samples(gateway)
        if sample.name == f"tallygate_{name}" and labels.items() <= sample.labels.items()
    )
    return found


def logged(gateway, **having):
    lines = map(json.loads, gateway.process.log().splitlines())
    return [line for line in lines if having.items() <= line.items()]


def test_metrics_show_outcomes_latency_queues_and_commit_sizes(start_gateway):
    gateway = start_gateway()
    event = bodies.event()
    gateway.post("/collect", [event, event, bodies.event(), bodies.event(eventId="")])
    gateway.post("/v1/ping", b"{")

    for outcome, count in {"stored": 2, "duplicate": 1, "rejected": 1}.items():
        assert value(gateway, "core_items_total", route="/collect", outcome=outcome) == count
    assert value(gateway, "facade_request_seconds_count", route="/collect", outcome="ok") == 1
    assert value(gateway, "facade_request_seconds_sum", outcome="malformed_json") > 0
    assert value(gateway, "core_call_seconds_count", method="IngestAnalyticsEvents") == 1
    assert value(gateway, "core_commit_rows_sum") == 3
    assert value(gateway, "core_commit_seconds_count") == 1
    assert value(gateway, "core_queued_rows") == value(gateway, "core_queued_bytes") == 0
    assert value(gateway, "facade_queued_items", queue="analytics") == 0


def test_metrics_add_up_two_workers_and_keep_one_that_froze_or_died(start_gateway):
    gateway = start_gateway(workers=2)
    workers = gateway.process.children("facade")
    for asleep in workers:  # so that the other one has to serve
        asleep.suspend()
        try:
            for _ in range(5):
                assert gateway.post("/v1/ping", bodies.ping()).status == 200
            counted = value(gateway, "facade_request_seconds_count", route="/v1/ping")
        finally:
            asleep.resume()
        assert counted == 5 * (workers.index(asleep) + 1)

    workers[0].kill()
    eventually(lambda: len({*gateway.process.children("facade")} - {*workers}) == 1)
    assert value(gateway, "facade_request_seconds_count", route="/v1/ping") == 10


def test_metrics_need_no_folder_and_ignore_another_programs(start_gateway, monkeypatch, tmp_path):
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path / "gone"))
    monkeypatch.setenv("TMPDIR", str(temporary := tmp_path / "temporary"))
    temporary.mkdir()
    gateway = start_gateway(workers=2)
    assert gateway.post("/v1/ping", bodies.ping()).status == 200

    assert value(gateway, "facade_request_seconds_count", route="/v1/ping") == 1
    assert value(gateway, "core_items_total", route="/v1/ping") == 1
    assert not list(temporary.iterdir())


@pytest.mark.asyncio
async def test_two_cores_behind_one_name_keep_their_own_series(tmp_path, monkeypatch):
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path / "gone"))
    with ExitStack() as stack:
        running = []
        for name in "ab":  # a token is known to one database only, so the copy shares the first's
            if running:
                shutil.copytree(tmp_path / "a/data", tmp_path / "b/data")
            core = Process(tmp_path / name, "core", data_dir=tmp_path / name / "data", **ANY_PORTS)
            stack.callback(core.stop)
            running.append(core)
        # gRPC's own way to spell a name that resolves to two addresses.
        name = "ipv4:" + ",".join(core.places["gRPC"] for core in running)
        cores = rpc.Cores(SimpleNamespace(**asdict(Settings()), cores=[name]))
        token = (tmp_path / "a/data/admin.token").read_text()
        client = Client(SimpleNamespace(app={CORES: cores}), token)
        by_name = CoresByName(cores)

        async def start_times():
            texts = await by_name.texts(client)
            return {label: START_TIME.search(text)[1] for label, text in texts.items()}

        async with asyncio.timeout(60):
            while len(first := await start_times()) < 2:  # until both are connected
                await asyncio.sleep(0.02)
        assert set(first) == {"core-0", "core-0.1"}
        assert first["core-0"] != first["core-0.1"]
        assert [await start_times() for _ in range(3)] == [first] * 3
        await cores.close()


def test_junk_makes_no_new_series(module_gateway):
    def series_after_junk(numbers):
        for number in numbers:
            module_gateway.get(f"/junk/{number}")
            module_gateway.post("/v1/ping", bodies.ping(sdk=f"s{number}", sdk_version=f"{number}"))
            module_gateway.channel.unary_unary(f"/junk/M{number}").future(b"", timeout=60).code()
        eventually(lambda: module_gateway.report("rejections", reason="not_found"))
        samples(module_gateway)  # a call is counted once it has ended
        return {(sample.name, *sample.labels.values()) for sample in samples(module_gateway)}

    assert series_after_junk(range(1)) == series_after_junk(range(1, 50))


def test_metrics_are_not_on_the_public_port_and_need_a_token_to_read(module_gateway):
    reader, sender = (module_gateway.create_token(scope).secret for scope in ("read", "ingest"))
    assert module_gateway.get("/metrics", dict(bearer(reader))).status == 404
    for headers, status in (((), 401), (bearer(sender), 403), (bearer(reader), 200)):
        reply = request(module_gateway.admin_url, "GET", "/metrics", headers=dict(headers))
        assert reply.status == status


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (bodies.ping(), {"level": "debug", "status": 200, "outcome": "ok"}),
        (bodies.ping(os=1), {"level": "info", "outcome": "wrong_type", "field": "os"}),
    ],
)
def test_a_request_is_logged_under_the_id_that_its_client_gets(module_gateway, body, expected):
    request_id = module_gateway.post("/v1/ping", body).headers["X-Request-Id"]
    assert len(logged(module_gateway, request_id=request_id, route="/v1/ping", **expected)) == 1


def test_malformed_http_is_logged_under_an_id_too(module_gateway):
    with wire.connect(module_gateway.settings["http"]) as connection:
        connection.sendall(b"GET /v1/health HTTP/1.1\r\nno colon\r\n\r\n")
        reply = wire.read_reply(connection)
    assert (reply.status, reply.reason) == (400, "malformed_http")
    assert logged(module_gateway, request_id=reply.headers["X-Request-Id"], status=400)


def test_an_admin_call_is_logged_with_its_callers_request_id_and_token_id(module_gateway):
    request_id, created = bodies.new_id(), module_gateway.create_token("admin")
    metadata = (*bearer(created.secret), ("x-request-id", request_id))
    module_gateway.admin.Purge(admin_pb2.PurgeRequest(), metadata=metadata, timeout=60)

    (line,) = eventually(lambda: logged(module_gateway, request_id=request_id))
    assert (line["method"], line["token_id"], line["level"]) == ("Purge", created.token.id, "info")


def test_bytes_that_are_no_message_are_the_callers_fault_not_an_error(module_gateway):
    call = module_gateway.channel.unary_unary("/tallygate.v1.IngestService/IngestPings")
    assert call.future(b"\xff\xff", timeout=60).code() == grpc.StatusCode.INVALID_ARGUMENT
    assert logged(module_gateway, level="error") == []


def test_a_flood_of_refusals_is_counted_whole_and_logged_in_part(start_gateway):
    gateway = start_gateway()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(gateway.get, ["/junk"] * 600))

    lines = logged(gateway, outcome="not_found")
    seconds = {line["time"][:19] for line in lines}
    assert 0 < len(lines) <= 20 * 2 * len(seconds)  # its seconds are not the wall clock's
    assert len(lines) < 600
    assert value(gateway, "facade_request_seconds_count", outcome="not_found") == 600
