"""`tallygate tail`, and `tallygate export --id`."""

import json
import signal
import subprocess

import grpc
import pytest

from tallygate.v1.live_pb2 import ListNewestRequest
from tallygate.v1.live_pb2_grpc import LiveServiceStub
from tallygate_server.formats.event_batches import ROUTES
from tests.harness import bodies
from tests.harness.apps import App, native_event, posthog_event
from tests.harness.processes import COMMAND, environment, eventually


def newest(gateway, **wanted):
    stub = LiveServiceStub(gateway.channel)
    return stub.ListNewest(ListNewestRequest(**wanted), **gateway.as_admin)


def held_on(gateway, kind, an_id):
    lines = gateway.cli("export", kind, "--id", an_id).stdout.splitlines()
    return [json.loads(line) for line in lines]


def test_the_newest_go_by_receipt_whatever_their_own_day(gateway):
    times = [bodies.now(), "2021-03-04T05:06:07Z", bodies.now(), "2025-01-01T00:00:00Z"]
    events = [bodies.event(occurredAt=time) for time in times]
    for event in events:
        gateway.post("/collect", [event])
    gateway.post("/v1/ping", ping := bodies.ping())
    answer = newest(gateway, limit=4)
    first, *others = (json.loads(record.json) for record in answer.records)
    assert [first] == gateway.export("pings", instance_id=ping["instance_id"])
    assert [each["event_id"] for each in others] == [each["eventId"] for each in events[:0:-1]]
    assert answer.has_more
    assert not newest(gateway, since=answer.now).records


@pytest.mark.parametrize(
    "wanted", [{"limit": -1}, {"limit": 1001}, {"kinds": [99]}, {"id": ""}, {"id": "a\0"}], ids=str
)
def test_a_bad_request_is_refused(gateway, wanted):
    with pytest.raises(grpc.RpcError) as refused:
        newest(gateway, **wanted)
    assert refused.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_tail_shows_each_record_and_refusal_once_and_escaped(start_gateway, tmp_path):
    gateway = start_gateway()
    gateway.post("/v1/ping", bodies.ping())
    command, printed = [*COMMAND, "tail", "--format", "jsonl"], tmp_path / "printed"

    def lines(count):
        eventually(lambda: printed.read_text().count("\n") >= count, 60)
        return [json.loads(line) for line in printed.read_text().splitlines()]

    with printed.open("wb") as out:
        tail = subprocess.Popen(command, env=environment(**gateway.settings), stdout=out)
    try:
        lines(1)
        odd = bodies.properties(note="a\x1b[2J\x9b\u202eb", cwd="/home/made-up/work")
        gateway.post("/collect", [bodies.event(properties=odd), bodies.event(eventId="")])
        lines(3)
        gateway.post("/collect", [bodies.event(eventId="")] * 2)
        shown = lines(4)
    finally:
        tail.send_signal(signal.SIGINT)
        status = tail.wait(60)
    assert [line["kind"] for line in shown] == ["pings", "analytics", "rejected", "rejected"]
    assert [shown[1]["record"]] == gateway.export("analytics")
    assert [line["record"]["count"] for line in shown[2:]] == [1, 2]
    assert printed.read_bytes().isascii()
    assert b"\x1b" not in printed.read_bytes()
    assert status == 0
    only_pings = gateway.cli("tail", "pings", "--no-follow").stdout
    assert [line.split()[1] for line in only_pings.splitlines()] == ["pings"]


def test_export_finds_a_record_by_each_id_that_it_holds(gateway):
    event, beacon, instance_id = bodies.event(), bodies.beacon(), bodies.new_id()
    named = {"name": "install.bootstrap_completed", "props": {"instance_id": instance_id}}
    gateway.post("/collect", [event, bodies.event()])
    gateway.post("/v1/install", beacon)
    gateway.post("/v1/ingest", bodies.batch(events=[bodies.install_event(**named)]))
    gateway.post("/v1/ping", bodies.ping(instance_id=instance_id))
    for kind, an_id in (
        ("analytics", event["installationId"]),
        ("analytics", event["instanceId"]),
        ("installs", beacon["install_id"].upper()),
        ("installs", beacon["machine_id"]),
        ("install-events", instance_id),
        ("pings", instance_id),
    ):
        assert len(held_on(gateway, kind, an_id)) == 1, (kind, an_id)
    assert len(newest(gateway, id=instance_id).records) == 2


def test_export_finds_a_hashed_id_by_its_original(gateway):
    address = f"{bodies.new_id()}@made-up.example"
    gateway.post("/collect", [bodies.event(installationId=address)])
    (record,) = held_on(gateway, "analytics", address)
    assert record["installation_id"] != address
    assert held_on(gateway, "analytics", record["installation_id"]) == [record]


def test_an_apps_events_are_found_by_id_and_shown_with_the_refusals_of_its_routes(gateway):
    app, other, user = App(gateway), App(gateway), bodies.new_id()
    for each in (app, other):
        each.send(native_event(), installation_id=user)
    app.capture(posthog_event(event="$pageview"))
    gateway.post("/collect", [bodies.event(eventId="")])
    assert len(held_on(gateway, "events", user)) == 2
    assert gateway.cli("export", "events", "--id", user, "--app", app.name).stdout.count("\n") == 1
    eventually(lambda: "/collect" in {each.route for each in newest(gateway).refusals})
    answer = newest(gateway, app=app.name)
    assert [json.loads(record.json)["app"] for record in answer.records] == [app.name]
    routes = {each.route for each in answer.refusals}
    assert (ROUTES["posthog"] in routes, "/collect" in routes) == (True, False)


def test_an_empty_id_never_exports_everyone(gateway):
    gateway.post("/collect", [bodies.event()])
    done = gateway.cli("export", "analytics", "--id", "", check=False)
    assert (done.returncode, done.stdout) == (1, "")
