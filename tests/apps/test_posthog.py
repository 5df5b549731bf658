"""What PostHog's SDKs expect of their server, beyond what the recorded bodies show."""

import base64
import gzip
import json
from datetime import datetime, timedelta
from urllib.parse import urlencode

import pytest

from tests.apps.checks import Counts
from tests.harness.apps import posthog_event
from tests.harness.processes import eventually

ENCODINGS = {
    "plain": lambda body: body,
    "gzip without a header": gzip.compress,
    "base64": base64.b64encode,
    "base64 in a form": lambda body: urlencode({"data": base64.b64encode(body)}).encode(),
    "JSON in a form": lambda body: urlencode({"v": 1, "data": body}).encode(),
}


@pytest.mark.parametrize("path", ["/batch/", "/batch", "/e/?ip=1", "/capture/", "/i/v0/e/"])
def test_each_capture_route_takes_each_shape_and_answers_exactly_200(one_app, path):
    key = one_app.key
    for body in (
        {"api_key": key, "batch": [posthog_event()]},
        posthog_event(api_key=key),
        posthog_event(properties={"token": key}),
        [posthog_event(properties={"token": key})],
    ):
        reply = one_app.gateway.post(path, body)
        assert (reply.status, reply.json()) == (200, {"status": 1})
    assert [row["props"] for row in one_app.events()] == [{}] * 4


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_body_is_known_by_its_bytes(one_app, encoding):
    props = {"flavour": "é ~~~ ??? + 100%"}
    event = posthog_event(api_key=one_app.key, properties=props, padding="é" * 20_000)
    wire = ENCODINGS[encoding](json.dumps(event, ensure_ascii=False).encode())
    assert one_app.gateway.post("/e/", wire, {"Content-Type": "text/plain"}).status == 200
    assert one_app.events()[0]["props"] == props


def test_the_size_limit_holds_once_decoded(one_app):
    reply = one_app.gateway.post("/e/", gzip.compress(b"[]".ljust(10 * 2**20 + 1), 1))
    assert (reply.status, reply.reason) == (413, "too_large")


@pytest.mark.parametrize("path", ["/i/v1/analytics/events", "/i/v1/ai/events"])
def test_the_newest_route_says_drop_only_of_a_rejected_event(one_app, path):
    counts = Counts(one_app.gateway, "/batch")
    known = posthog_event(uuid="duplicate")
    one_app.capture(known)
    batch = [
        known,
        posthog_event(uuid="stored", session_id="s1"),
        posthog_event(uuid="dropped", event="$pageview"),
        posthog_event(uuid="rejected", timestamp="soon"),
    ]
    reply = one_app.gateway.post(path, {"batch": batch}, {"Authorization": f"Bearer {one_app.key}"})
    expected = {uuid: {"result": "ok"} for uuid in ("duplicate", "stored", "dropped")}
    expected["rejected"] = {"result": "drop", "details": "invalid_time"}
    assert reply.json() == {"results": expected}
    assert one_app.events(event_id="stored")[0]["session_id"] == "s1"
    counts.reach(stored=2, duplicate=1, not_usage=1, invalid_time=1)


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        ({"$device_id": "device"}, {"installation_id": "device"}),
        ({"version": "1", "$app_version": "2"}, {"app_version": "2", "props": {"version": "1"}}),
        ({"version": 3, "platform": "win32"}, {"app_version": "3", "os": "win32", "props": {}}),
        ({"$lib": "web", "$lib_version": "1.2", "$ip": "10.1.2.3"}, {"library": "web 1.2"}),
        ({"title": "Ada", "utm_term": "x", "gclid": "y", "$set": {"a": 1}}, {"props": {}}),
    ],
)
def test_properties_become_fields_or_are_left_out(one_app, properties, expected):
    one_app.capture(posthog_event(properties=properties))
    assert expected.items() <= one_app.events()[0].items()


def test_the_rust_sdk_names_its_installation_with_a_dollar(one_app):
    event = {"api_key": one_app.key, "event": "build", "$distinct_id": "7f3a", "timestamp": None}
    one_app.gateway.post("/batch/", [event])
    assert [row["installation_id"] for row in one_app.events()] == ["7f3a"]


def test_an_event_without_a_name_is_counted_under_posthogs_own_field(one_app):
    one_app.capture(posthog_event(event=None))
    asked = {"by": ["field"], "route": "/batch", "reason": "missing_field"}
    eventually(
        lambda: "event" in (row["field"] for row in one_app.gateway.report("rejections", **asked))
    )


def test_posthogs_own_events_and_properties_are_dropped_for_grpc_callers_too(one_app):
    props = json.dumps({"$browser": "Chrome", "title": "Ada", "cached": True})
    one_app.send_by_grpc({"name": "$identify"}, {"name": "build", "props_json": props}, posthog={})
    assert [row["props"] for row in one_app.events()] == [{"cached": True}]


def test_an_offset_dates_an_event_before_its_arrival(one_app):
    one_app.capture(posthog_event(timestamp=None, offset=3_600_000))
    (row,) = one_app.events()
    age = datetime.fromisoformat(row["received_at"]) - datetime.fromisoformat(row["occurred_at"])
    assert timedelta(minutes=60) <= age < timedelta(minutes=62)


def test_an_unknown_key_gets_401_and_is_counted(one_app):
    counts = Counts(one_app.gateway, "/batch")
    for body in (posthog_event(), posthog_event(api_key="made-up"), posthog_event(api_key=[1])):
        reply = one_app.gateway.post("/e/", body)
        assert (reply.status, reply.reason) == (401, "unknown_app")
    counts.reach(unknown_app=3)


def test_there_are_no_flags_and_autocapture_is_off(one_app):
    gateway = one_app.gateway
    replies = [gateway.post(path, b"data=e30") for path in ("/flags/?v=2", "/decide/?v=3")]
    for reply in (*replies, gateway.get(f"/array/{one_app.key}/config")):
        assert reply.json() == {
            "flags": {},
            "featureFlags": {},
            "supportedCompression": ["gzip-js"],
            "hasFeatureFlags": False,
            "autocapture_opt_out": True,
        }
