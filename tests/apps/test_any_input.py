"""Whatever is sent for an app: never a 5xx, and each event that is counted as stored is a row."""

import base64
import json
from collections import Counter

import grpc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tallygate.v1.events_pb2 import EventBatch
from tallygate.v1.ingest_pb2 import IngestEventsRequest
from tests.apps.checks import Counts
from tests.harness import apps
from tests.harness.arbitrary import ABSENT, JSON, SEEDED, TEXT, mutated, places

PROPS = {"tool": "make", "open": {"n": [1.5]}}
ERROR = {"exception.type": "OSError", "session.id": "s1"}
SOURCE = {"installation_id": "7f3a", "app_version": "2.4.1"}


def _native(key):
    own = apps.native_event(props=PROPS, session_id="s1", error="OSError", os="linux")
    return {"events": [own, {"name": "bare"}], **SOURCE}


def _posthog(key):
    own = PROPS | {"$lib": "web", "$lib_version": "1", "$device_id": "d", "version": "2"}
    failure = {"$exception_list": [{"type": "OSError"}], "$session_id": "s1", "token": key}
    unnamed = {"event": "$exception", "offset": 5, "properties": failure}
    return {"api_key": key, "batch": [apps.posthog_event(properties=own), unnamed]}


def _otlp(key):
    resource = {"service.version": "2.4.1", "user.id": 7}
    return apps.logs(apps.log_record(PROPS | ERROR), apps.log_record(), resource=resource)


def _call(key):
    event = {"id": "e1", "name": "build", "time": {"seconds": 1, "nanos": 2}, "session_id": "s1"}
    event |= {"props_json": json.dumps(PROPS), "error": {"type": "OSError"}, "source": SOURCE}
    batch = EventBatch(app_key=key, events=[event, {"name": "bare"}], country="DE", posthog={})
    return IngestEventsRequest(batches=[batch]).SerializeToString()


# Each path has the route that it is counted under, and a valid body of two events.
PATHS = {
    "/v1/events": ("/v1/events", _native),
    "/e/": ("/batch", _posthog),
    "/i/v1/analytics/events": ("/batch", _posthog),
    "/v1/logs": ("/v1/logs", _otlp),
}


def damaged(valid):
    """Arbitrary bytes, or the valid ones with a few of them replaced."""
    place, byte = st.integers(0, len(valid) - 1), st.binary(min_size=1, max_size=1)
    spliced = st.builds(lambda at, new: valid[:at] + new + valid[at + 1 :], place, byte)
    return st.binary(max_size=40) | spliced | spliced | place.map(lambda at: valid[:at])


def outcomes(gateway):
    rows = gateway.report("outcomes", by=["outcome"])
    return Counter({row["outcome"]: row["count"] for row in rows})


@pytest.mark.parametrize("path", PATHS)
def test_arbitrary_json_and_changed_fields_end_in_an_outcome(app, path):
    route, valid = PATHS[path]
    counts, statuses = Counts(app.gateway, route), Counter()
    ways = list(places(valid(app.key)))
    keys = st.sampled_from(sorted({way[-1] for way in ways if isinstance(way[-1], str)}))
    changes = st.tuples(st.sampled_from(ways), st.just(ABSENT) | TEXT | JSON)

    @settings(SEEDED, max_examples=60)
    @given(JSON | st.dictionaries(keys, JSON, max_size=4), changes)
    def send(document, change):
        for body in (document, changed := mutated(valid(app.key), *change)):
            reply = app.gateway.post(path, json.dumps(body).encode(), app.headers)
            assert reply.status in ((400, 401) if reply.reason else (200,))
            assert b"unstorable" not in reply.body
            statuses[reply.status] += 1
        if route == "/v1/events" and reply.status == 200:
            stored, duplicate, rejected = reply.json().values()
            assert stored + duplicate + len(rejected) == len(changed["events"])

    send()
    assert min(statuses[200], statuses[400]) > 0
    counts.reach(stored=len(app.events()), unstorable=0)


@pytest.mark.parametrize("way", ["protobuf", "grpc"])
def test_damaged_otlp_protobuf_ends_in_an_outcome(app, way):
    counts = Counts(app.gateway, "/v1/logs")
    record = apps.log_record(PROPS | ERROR, timeUnixNano=10**18)

    @SEEDED
    @given(damaged(apps.as_protobuf(apps.logs(record, resource={"user.id": "7f3a"}))))
    def send(body):
        if way == "protobuf":
            assert app.export_logs(body, way).status in (200, 400)
        else:
            assert code_of(app.export_logs, body, way) in ("OK", "INVALID_ARGUMENT")

    send()
    assert len(app.events()) > 1
    counts.reach(stored=len(app.events()), unstorable=0)


def test_a_damaged_call_of_ingest_events_ends_in_an_outcome(app):
    before = outcomes(app.gateway)
    call = app.gateway.channel.unary_unary("/tallygate.v1.IngestService/IngestEvents")

    @SEEDED
    @given(damaged(_call(app.key)))
    def send(body):
        assert code_of(call, body, timeout=60) in ("OK", "INVALID_ARGUMENT")

    send()
    assert (outcomes(app.gateway) - before)["stored"] == len(app.events()) > 1


def test_damaged_base64_and_forms_end_in_an_outcome(one_app):
    valid = base64.b64encode(json.dumps({"api_key": one_app.key, "event": "build"}).encode())

    @SEEDED
    @given(damaged(valid) | damaged(b"data=" + valid))
    def send(body):
        assert one_app.gateway.post("/e/", body).status in (200, 400, 401)

    send()
    assert one_app.events()


def code_of(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except grpc.RpcError as error:
        return error.code().name
    return "OK"
