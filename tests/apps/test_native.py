"""`POST /v1/events` and `IngestEvents`, and with them the rules that every way in shares."""

import json

import pytest

from tallygate.v1 import ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tests.apps.checks import Counts
from tests.harness.apps import App, native_event
from tests.harness.gateway import request

SOURCE = {"installation_id": "7f3a", "app_version": "2.4.1", "os": "linux", "arch": "arm64"}
TIME = "2026-01-05T10:00:00Z"


def tally(reply):
    return reply.json()["stored"], reply.json()["duplicate"]


def test_json_and_grpc_store_the_same_row(app):
    own = {"name": "build", "session_id": "s1"}
    props = {"seconds": 1.5, "big": 2**53 + 1, "tags": ["é", "😀"]}
    reply = app.send(own | {"id": "e1", "time": TIME, "props": props, "error": "Oops"}, **SOURCE)
    assert reply.json() == {"stored": 1, "duplicate": 0, "rejected": []}
    twin = {"id": "e2", "time": {"seconds": 1767607200}, "props_json": json.dumps(props)}
    app.send_by_grpc(own | twin | {"error": {"type": "Oops"}}, source=SOURCE)

    expected = own | SOURCE | {"app": app.name, "occurred_at": TIME, "day": TIME[:10]}
    expected |= {"props": props, "error": "Oops", "library": None, "country": None}
    assert [row | {"received_at": ""} for row in app.events()] == [
        expected | {"event_id": event_id, "received_at": ""} for event_id in ("e1", "e2")
    ]


def test_only_a_name_is_required_and_an_events_own_source_wins(one_app):
    one_app.send({"name": "bare"})
    one_app.send({"name": "own", "os": "darwin", "installation_id": 42}, **SOURCE)
    bare, own = one_app.events()
    assert (bare["installation_id"], bare["props"]) == (None, {})
    assert bare["occurred_at"] == bare["received_at"]
    assert (own["installation_id"], own["os"], own["arch"]) == ("42", "darwin", "arm64")


def test_an_id_is_a_duplicate_only_within_its_app_and_installation(app):
    event = native_event()
    assert tally(app.send(event, event, installation_id="a")) == (1, 1)
    assert tally(app.send(event | {"name": "changed"}, installation_id="a")) == (0, 1)
    assert tally(app.send(event, installation_id="b")) == (1, 0)
    assert tally(app.send(event, event)) == (1, 1)
    assert tally(App(app.gateway).send(event, installation_id="a")) == (1, 0)


def test_equal_events_without_ids_all_count_and_their_retry_does_not(app):
    event = {"name": "build", "time": TIME}
    assert tally(app.send(event, event, event)) == (3, 0)
    assert tally(app.send(event, event, event)) == (0, 3)


def test_events_that_differ_only_in_what_is_scrubbed_are_not_duplicates(one_app):
    for path in ("/home/ada/a", "/home/ada/b"):
        assert tally(one_app.send({"name": "open", "time": TIME, "props": {"f": path}})) == (1, 0)


def test_without_id_and_time_every_arrival_is_new_unless_the_call_has_an_id(one_app):
    assert [tally(one_app.send({"name": "build"})) for _ in range(2)] == [(1, 0), (1, 0)]
    answers = [one_app.send_by_grpc({"name": "build"}, request_id="r1") for _ in range(2)]
    assert [each.events[0].outcome for each in answers] == [pb.OUTCOME_STORED, pb.OUTCOME_DUPLICATE]


def test_a_bad_event_is_named_and_counted_and_costs_no_other(one_app):
    counts = Counts(one_app.gateway, "/v1/events")
    bad = [
        ({"id": "e"}, "missing_field", "name"),
        ("build", "wrong_type", ""),
        (native_event(time="yesterday"), "invalid_time", "time"),
        (native_event(id="x" * 129), "invalid_id", "id"),
        (native_event(installation_id="a\0"), "invalid_id", "installation_id"),
        (native_event(props=[1]), "wrong_type", "props"),
        (native_event(props={"text": "x" * (16 * 1024 - 10)}), "too_large", "props"),
    ]
    at_the_limit = native_event(props={"text": "x" * (16 * 1024 - 11)})
    answer = one_app.send(*(event for event, _, _ in bad), at_the_limit).json()
    assert answer["rejected"] == [
        {"index": index, "reason": reason, "field": field}
        for index, (_, reason, field) in enumerate(bad)
    ]
    assert answer["stored"] == len(one_app.events()) == 1
    counts.reach(stored=1, rejected=7, wrong_type=2, invalid_id=2, too_large=1)


@pytest.mark.parametrize("headers", [{}, {"X-App-Key": "made-up-key"}, {"X-App-Key": "caf\xe9"}])
def test_an_unknown_key_gets_401_and_is_counted(one_app, headers):
    counts = Counts(one_app.gateway, "/v1/events")
    for events in ([native_event()] * 2, []):
        reply = one_app.gateway.post("/v1/events", {"events": events}, headers)
        assert (reply.status, reply.reason) == (401, "unknown_app")
    counts.reach(unknown_app=3)


def test_a_batch_with_an_unknown_key_costs_no_other_in_its_call(one_app):
    batches = [{"app_key": key, "events": [{"name": "build"}]} for key in ("made-up", one_app.key)]
    call = ingest_pb2.IngestEventsRequest(batches=batches)
    refused, taken = one_app.gateway.ingest.IngestEvents(call, timeout=60).results
    assert refused.rejection.reason == refused.events[0].rejection.reason == pb.REASON_UNKNOWN_APP
    assert (taken.HasField("rejection"), taken.events[0].outcome) == (False, pb.OUTCOME_STORED)


def test_a_request_holds_5000_events_and_10_mib(one_app):
    gateway, event = one_app.gateway, {"name": "build"}
    assert one_app.send(*[event] * 5001).status == 413
    assert one_app.send_by_grpc(*[event] * 5001).rejection.reason == pb.REASON_TOO_LARGE
    full = json.dumps({"events": [event] * 5000}).encode().ljust(10 * 2**20)
    assert tally(gateway.post("/v1/events", full, one_app.headers)) == (5000, 0)
    too_long = one_app.headers | {"Content-Length": str(len(full) + 1)}
    assert gateway.post("/v1/events", b"", too_long).status == 413
    assert one_app.delete() == 5000


def test_every_text_is_scrubbed_and_the_sender_is_told(one_app):
    mail, path = "ada@example.test", "/home/ada/notes.txt"
    source = dict.fromkeys(("app_version", "os", "arch", "library"), path)
    event = {
        "id": mail,
        "name": f"opened {path}",
        "session_id": mail,
        "error": {"type": f"OSError: cannot read {path}"},
        "props_json": json.dumps({"to": [mail], path: 1, "command": "/help", "cached": True}),
    }
    (result,) = one_app.send_by_grpc(event, source=source | {"installation_id": mail}).events
    (row,) = one_app.events()
    assert "ada" not in json.dumps([row[key] for key in ("name", "props", *source)])
    assert mail not in json.dumps(row)
    assert (row["error"], row["props"]["command"]) == ("OSError", "/help")
    changed = {change.field.partition(".")[0] for change in result.changes}
    assert changed == {"id", "name", "session_id", "installation_id", "error", "props", *source}


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        ("java.io.IOException", "java.io.IOException"),
        ("std::io::Error", "std::io::Error"),
        ("ValueError('the secret plan')", "ValueError"),
        ("could not find the secret plan", "unknown"),
        ({"message": "the secret plan"}, "unknown"),
        (404, "404"),
        ("", None),
    ],
)
def test_an_error_keeps_its_type_and_never_a_message(one_app, sent, kept):
    one_app.send(native_event(error=sent))
    assert one_app.events()[0]["error"] == kept


def test_a_name_is_cut_to_200_characters(one_app):
    one_app.send(native_event(name="a long name " * 20))
    assert one_app.events()[0]["name"] == ("a long name " * 20)[:200]


def test_names_over_the_days_limit_are_stored_as_other_even_after_a_restart(start_gateway):
    gateway = start_gateway(max_event_names=2)
    app, other = App(gateway), App(gateway)
    app.send(native_event(name="rejected", time="never"), {"name": "a"}, {"name": "b"})
    gateway.stop()
    gateway.start()
    app.send({"name": "c"}, {"name": "a"})
    other.send({"name": "c"})

    assert sorted(row["name"] for row in app.events()) == ["(other)", "a", "a", "b"]
    assert other.events()[0]["name"] == "c"
    shown = gateway.report("rejections", by=["field", "value"], outcome="bucketed")
    assert shown == [{"field": "name", "value": "c", "count": 1}]


@pytest.mark.parametrize("path", ["/v1/events", "/e/", "/flags/", "/v1/logs"])
def test_a_page_of_any_origin_may_send_and_read_even_a_refusal(one_app, path):
    origin = {"Origin": "https://tool.example"}
    asking = origin | {"Access-Control-Request-Headers": "content-type,x-app-key"}
    preflight = request(one_app.gateway.url, "OPTIONS", path, None, asking)
    assert preflight.headers["Access-Control-Allow-Headers"] == "content-type,x-app-key"
    for reply in (preflight, one_app.gateway.post(path, b"{", origin)):
        assert reply.headers["Access-Control-Allow-Origin"] == origin["Origin"]
        assert reply.headers["Access-Control-Allow-Credentials"] == "true"
