"""`POST /collect` and IngestAnalyticsEvents."""

import json
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from tallygate.v1.ingest_pb2 import IngestAnalyticsEventsRequest
from tests.harness.bodies import event, new_id, properties
from tests.ingest.ways import (
    CALL,
    EVENT,
    both_ways,
    call_events,
    event_message,
    outcome_of,
    over_http,
    part,
    reason_of,
)

IDS = ("eventId", "installationId", "instanceId")
MODULES = "router always_on memory cron_job session runtime ui"
LISTED = {
    "module": MODULES,
    "ownerModule": MODULES,
    "executionKind": "user_session subagent always_on router_judge memory cron_job compaction"
    " tool_secondary",
    "loopStage": "module_event loop_start model_request model_response tool_prepare tool_call"
    " permission_check loop_end",
    "outcome": "success failed aborted timeout denied executed no_plan",
    "errorCategory": "model_request_error permission_error tool_param_error tool_runtime_error"
    " tool_result_parse_error loop_error runtime_error",
}
DEPLOYMENT_MODES = "source docker curl_installer desktop_installer npm_binary unknown"


def test_an_event_is_stored_whole_with_a_column_for_what_reports_group_by(gateway):
    own = properties(
        ownerModule="always_on",
        executionKind="subagent",
        phase="discovery",
        provider="openai",
        model="openai/gpt-4o",
        code="E42",
        attempt=2,
        usage={"tokens": [1, None, 2.5], "cached": False},
    )
    body = event(occurredAt="2026-06-01T10:00:00.250Z", sessionId="ab" * 12, properties=own)
    row = both_ways(gateway, EVENT, body).row
    assert row.pop("received_at") > body["occurredAt"]
    assert row == {
        "schema_version": "analytics.v2",
        "event_id": body["eventId"],
        "event_name": "feature_used",
        "occurred_at": "2026-06-01T10:00:00.250Z",
        "installation_id": body["installationId"],
        "instance_id": body["instanceId"],
        "session_id": "ab" * 12,
        "deployment_mode": "docker",
        "commit_hash": "4f2a9c1",
        "app_version": "1.4.0",
        "platform": "linux",
        "module": "session",
        "loop_stage": "loop_start",
        "owner_module": "always_on",
        "execution_kind": "subagent",
        "phase": "discovery",
        "outcome": "success",
        "error_category": None,
        "code": "E42",
        "tool_name": None,
        "provider": "openai",
        "model": "openai/gpt-4o",
        "provider_base_url": None,
        "properties": own,
        "day": "2026-06-01",
    }


@pytest.mark.parametrize("key", LISTED)
def test_a_listed_value_is_kept_in_any_case_and_any_other_is_unknown(gateway, key):
    expected = {f" {value.upper()} ": value for value in LISTED[key].split()} | {"new": "unknown"}
    for sent, stored in expected.items():
        body = event(properties=properties(**{key: sent}))
        assert both_ways(gateway, EVENT, body).row["properties"][key] == stored


@pytest.mark.parametrize(
    ("changes", "stored"),
    [
        *(({"deploymentMode": m}, {"deployment_mode": m}) for m in DEPLOYMENT_MODES.split()),
        ({"deploymentMode": "helm"}, {"deployment_mode": "unknown"}),
        ({"deploymentMode": None, "platform": None}, {"deployment_mode": None, "platform": None}),
        ({"appVersion": "9" * 129}, {"app_version": "9" * 128}),
        ({"commitHash": "fatal: /home/a/app is no repository"}, {"commit_hash": None}),
        ({"sessionId": "AB" * 12}, {"session_id": "ab" * 12}),
        ({"sessionId": "a" * 23}, {"session_id": None}),
        ({"sessionId": "web:/home/a/app:s_1"}, {"session_id": None}),
        ({"instanceId": "i" * 128}, {"instance_id": "i" * 128}),
        ({"properties": properties(phase="p" * 129)}, {"phase": "p" * 128}),
    ],
)
def test_no_event_is_lost_over_a_descriptive_field(gateway, changes, stored):
    assert part(both_ways(gateway, EVENT, event(**changes)).row, stored) == stored


@pytest.mark.parametrize(
    ("changes", "stored"),
    [
        ({"appVersion": 2, "platform": ["linux"]}, {"app_version": "2", "platform": "unknown"}),
        ({"appVersion": float("nan")}, {"app_version": "unknown"}),
        ({"commitHash": 10**50, "platform": "a\ud83d"}, {"platform": "a\ufffd"}),
        ({"sessionId": 7, "deploymentMode": 7}, {"session_id": None, "deployment_mode": "unknown"}),
        ({"properties": properties(module=7, phase=7)}, {"module": "unknown", "phase": "7"}),
        ({"eventName": "Error_Occurred "}, {"event_name": "error_occurred"}),
    ],
)
def test_no_event_is_lost_over_the_type_of_a_descriptive_field(gateway, changes, stored):
    assert part(over_http(gateway, EVENT, event(**changes)).row, stored) == stored


@pytest.mark.parametrize(
    ("changes", "reason", "field"),
    [
        *(({name: None}, "missing_field", name) for name in (*IDS, "occurredAt", "eventName")),
        *(({name: " "}, "missing_field", name) for name in IDS),
        *(({name: "i" * 129}, "invalid_id", name) for name in IDS),
        *(({name: "i\0"}, "invalid_id", name) for name in IDS),
        ({"properties": None}, "missing_field", "properties.module"),
        ({"properties": properties(module=None)}, "missing_field", "properties.module"),
        ({"properties": properties(loopStage="")}, "missing_field", "properties.loopStage"),
    ],
)
def test_an_event_that_cannot_be_attributed_is_rejected(gateway, changes, reason, field):
    assert both_ways(gateway, EVENT, event(**changes)).refusal == (reason, field)


@pytest.mark.parametrize(
    ("changes", "reason", "field"),
    [
        ({"schemaVersion": "analytics.v1"}, "unsupported_schema", "schemaVersion"),
        ({"schemaVersion": None}, "missing_field", "schemaVersion"),
        ({"eventName": "app_started"}, "off_allowlist", "eventName"),
        *(({name: 7}, "wrong_type", name) for name in (*IDS, "occurredAt", "properties")),
        *(({name: "i\ud83d"}, "invalid_id", name) for name in IDS),
    ],
)
def test_what_no_protobuf_event_can_say_is_rejected_in_json(gateway, changes, reason, field):
    assert over_http(gateway, EVENT, event(**changes)).refusal == (reason, field)


@pytest.mark.parametrize("key", ["note", "model"])
def test_properties_may_fill_16_kib_exactly(gateway, key):
    room = 16 * 1024 - len(json.dumps(properties(**{key: ""}), separators=(",", ":")))
    fitting, over = (
        both_ways(gateway, EVENT, event(properties=properties(**{key: text})))
        for text in ("é" * 10 + "v" * (room - 20), "é" * 10 + "v" * (room - 19))
    )
    assert fitting.row["properties"][key].startswith("é")
    assert over.refusal == ("too_large", "properties")


def test_numbers_stay_exact_and_an_unstorable_one_costs_only_its_property(gateway):
    kept = {"n": 42, "odd": 2**53 + 1, "top": 2**63 - 1, "bottom": -(2**63), "tenth": 0.1}
    lost = {"past": 2**63, "vast": 10**400, "inf": float("-inf"), "nan": float("nan")}
    body = event(properties=properties(**kept, **lost, nested=kept | lost))
    stored = both_ways(gateway, EVENT, body).row["properties"]
    assert stored == properties(**kept, nested=kept)
    assert repr(part(stored, kept)) == repr(kept)


def test_nul_and_half_an_emoji_are_replaced_in_keys_and_values(gateway):
    sent = {"a\0": "b\0", "c\ud83d": ["\ude42", "🙂", "\\ud83d"]}
    repaired = {"a\ufffd": "b\ufffd", "c\ufffd": ["\ufffd", "🙂", "\\ud83d"]}
    row = both_ways(gateway, EVENT, event(properties=properties(**sent))).row
    assert row["properties"] == properties(**repaired)


def test_each_event_of_a_batch_is_judged_alone(gateway):
    first, last = event(), event()
    entries = [first, 7, event(eventId=None), first, event(schemaVersion="analytics.v1"), last]
    assert gateway.post("/collect", entries).json() == {
        "stored": 2,
        "duplicate": 1,
        "rejected": [
            {"index": 1, "reason": "wrong_type", "field": ""},
            {"index": 2, "reason": "missing_field", "field": "eventId"},
            {"index": 4, "reason": "unsupported_schema", "field": "schemaVersion"},
        ],
    }
    assert gateway.export("analytics", event_id=last["eventId"])


def test_an_empty_array_is_a_success(gateway):
    reply = gateway.post("/collect", [])
    assert (reply.status, reply.json()) == (200, {"stored": 0, "duplicate": 0, "rejected": []})


def test_a_request_holds_5000_entries_at_most(gateway):
    body = event()
    refused = gateway.post("/collect", [body] + [None] * 5000)
    assert (refused.status, refused.reason) == (413, "too_large")
    answer = gateway.post("/collect", [body] + [None] * 4999).json()
    assert (answer["stored"], len(answer["rejected"])) == (1, 4999)


def test_the_first_copy_of_an_event_id_wins_whatever_the_others_hold(gateway):
    first = event(appVersion="first")
    copy = event(eventId=first["eventId"], occurredAt="2026-01-01T00:00:00Z")
    gateway.post("/collect", [first, copy])
    retry = gateway.post("/collect", [event(), copy, event()]).json()
    assert (retry["stored"], retry["duplicate"]) == (2, 1)
    assert [outcome_of(each) for each in call_events(gateway, copy, event())] == [
        "duplicate",
        "stored",
    ]
    (row,) = gateway.export("analytics", event_id=first["eventId"])
    assert row["app_version"] == "first"


def at_once(send, bodies):
    ready = Barrier(len(bodies))

    def when_ready(body):
        ready.wait()
        return send(body)

    with ThreadPoolExecutor(len(bodies)) as pool:
        return list(pool.map(when_ready, bodies))


def test_one_event_id_from_50_concurrent_requests_is_stored_once(gateway):
    event_id = new_id()
    copies = [[event(eventId=event_id)] for _ in range(50)]
    answers = at_once(lambda body: gateway.post("/collect", body).json(), copies)
    assert sorted((each["stored"], each["duplicate"]) for each in answers) == [(0, 1)] * 49 + [
        (1, 0)
    ]
    (row,) = gateway.export("analytics", event_id=event_id)
    (winner,) = copies[[each["stored"] for each in answers].index(1)]
    assert row["instance_id"] == winner["instanceId"]


def test_one_event_id_from_50_concurrent_calls_is_stored_once(gateway):
    body = event()
    outcomes = at_once(lambda each: outcome_of(call_events(gateway, each)[0]), [body] * 50)
    assert sorted(outcomes) == ["duplicate"] * 49 + ["stored"]
    assert len(gateway.export("analytics", event_id=body["eventId"])) == 1


def test_requests_that_share_a_commit_each_get_their_own_verdicts(gateway):
    requests = [[event(instanceId=None)] * (n % 3) + [event()] for n in range(30)]
    answers = at_once(lambda body: gateway.post("/collect", body).json(), requests)
    assert [(each["stored"], len(each["rejected"])) for each in answers] == [
        (1, n % 3) for n in range(30)
    ]


def test_calls_too_large_to_be_decoded_together_are_all_stored_in_turn(gateway):
    installation = event()["eventId"]
    requests = [
        IngestAnalyticsEventsRequest(
            events=[event_message(event(installationId=installation)) for _ in range(100)]
        )
        for _ in range(8)
    ]
    for request in requests:
        for message in request.events:
            message.extra_json = "{}".ljust(15_000)
    calls = [gateway.ingest.IngestAnalyticsEvents.future(each, **CALL) for each in requests]
    assert {reason_of(each) for call in calls for each in call.result().results} == {None}
    assert len(gateway.export("analytics", installation_id=installation)) == 800


@pytest.mark.parametrize(
    ("extra_json", "reason"),
    [
        ("{", "malformed_json"),
        ("[]", "wrong_type"),
        ('{"a":' * 31 + "1" + "}" * 31, "too_deep"),
        ('{"a":' * 30 + "1" + "}" * 30, None),
    ],
)
def test_a_grpc_callers_json_text_is_checked(gateway, extra_json, reason):
    request = IngestAnalyticsEventsRequest(events=[event_message(event()) for _ in range(2)])
    request.events[0].extra_json = extra_json
    results = gateway.ingest.IngestAnalyticsEvents(request, **CALL).results
    assert [reason_of(each) for each in results] == [reason, None]


def test_a_grpc_caller_cannot_slip_a_typed_property_past_its_rule(gateway):
    message = event_message(event())
    message.extra_json = json.dumps({"module": "mine", "providerBaseUrl": "https://a:b@c"})
    gateway.ingest.IngestAnalyticsEvents(IngestAnalyticsEventsRequest(events=[message]), **CALL)
    (row,) = gateway.export("analytics", event_id=message.event_id)
    assert row["properties"] == properties()
