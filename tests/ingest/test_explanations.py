"""A refusal tells its sender what to mend, in the sender's own terms."""

import json

import pytest

from tallygate.v1 import ingest_pb2
from tests.harness import bodies
from tests.harness.apps import App
from tests.ingest.ways import batch_message, call_batches, call_beacons, call_events, call_pings


def test_an_off_list_refusal_names_the_allowed_values_and_the_operators_own(start_gateway):
    many = [f"made.up_{n}" for n in range(500)]
    added = {"axonflow": {"sdk": ["zig", "go"]}, "lowkey": {"event_name": many}}
    gateway = start_gateway(vocabulary=json.dumps(added))
    assert gateway.post("/v1/ping", bodies.ping(sdk="kotlin")).json()["error"]["message"] == (
        "sdk must be in the vocabulary axonflow.sdk (go, python, typescript, java, rust, zig)"
    )
    (answer,) = call_batches(gateway, bodies.batch(events=[{"t": bodies.now(), "name": "nope"}]))
    message = answer.events[0].rejection.message
    assert "(install.started, " in message
    assert "onboarding.completed, made.up_0, " in message
    assert message.endswith("[...])")


@pytest.mark.parametrize(
    ("call", "body", "field", "proto_field"),
    [
        (call_events, bodies.event(eventName="none"), "eventName", "kind"),
        (call_events, bodies.event(installationId=""), "installationId", "installation_id"),
        (
            call_events,
            bodies.event(properties={"module": "ui"}),
            "properties.loopStage",
            "feature_used.loop_stage",
        ),
        (call_pings, bodies.ping(telemetry_type="plugin", sdk=""), "sdk", "plugin.name"),
        (call_beacons, bodies.beacon(is_test=None), "is_test", "run.is_test"),
        (call_batches, bodies.batch(agent={}), "agent.version", "run.agent.version"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_grpc_caller_is_told_the_protos_field(gateway, call, body, field, proto_field):
    (answer,) = call(gateway, body)
    why = getattr(answer, "result", answer).rejection
    assert (why.proto_field, why.message) == (proto_field, f"{proto_field} is required")
    assert why.field == field  # which released programs match on


def test_a_json_caller_is_still_told_its_own_field(gateway):
    error = gateway.post("/v1/ping", bodies.ping(sdk="")).json()["error"]
    assert (error["field"], error["message"]) == ("sdk", "sdk is required")


def test_the_events_of_a_batch_are_told_the_protos_field_too(gateway):
    events = [{"t": bodies.now(), "name": "first_run"}]
    (batch := batch_message(bodies.batch(events=events))).events[0].props_json = "{"
    request = ingest_pb2.IngestInstallEventsRequest(batches=[batch])
    (answer,) = gateway.ingest.IngestInstallEvents(request, timeout=60).results
    assert answer.events[0].rejection.proto_field == "events.props_json"

    wrong = ({"props_json": "[]"}, {"source": {"installation_id": "x" * 200}})
    answer = App(gateway).send_by_grpc(*({"name": "build"} | each for each in wrong))
    assert [result.rejection.message for result in answer.events] == [
        "props_json must be a JSON object",
        "source.installation_id is over 128 characters",
    ]
