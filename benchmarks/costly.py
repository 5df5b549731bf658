"""Requests that are legal but costly, for the fairness benchmark."""

import base64
import gzip
import json
from collections.abc import Callable
from urllib.parse import quote

import grpc

from tallygate.v1 import ingest_pb2
from tests.harness import apps, bodies
from tests.harness.gateway import Gateway

APP_KEY = "benchmark-app-key"

_COLLECT_BYTES = 4 * 2**20 - 2000
_APP_BYTES = 10 * 2**20 - 2000
_CALL_BYTES = 30 * 2**20
_ANALYTICS_CALL = "/tallygate.v1.IngestService/IngestAnalyticsEvents"

# Prepares outside the measurement, and returns what sends. That returns the answer in a word.
Case = Callable[[Gateway], Callable[[], object]]


def _compact(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _post(path: str, body: Callable[[], object], content_type: str = "application/json") -> Case:
    headers = {"Content-Encoding": "gzip", "Content-Type": content_type, "X-App-Key": APP_KEY}

    def prepare(gateway: Gateway) -> Callable[[], object]:
        made = body()
        wire = gzip.compress(made if isinstance(made, bytes) else _compact(made), 1)
        return lambda: gateway.post(path, wire, headers).status

    return prepare


def _post_protobuf(body: Callable[[], bytes]) -> Case:
    return _post("/v1/logs", body, "application/x-protobuf")


def _call(method: str, message: Callable[[], bytes]) -> Case:
    def prepare(gateway: Gateway) -> Callable[[], object]:
        call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = gateway.channel.unary_unary(method)
        wire, key = message(), (("x-app-key", APP_KEY),)
        return lambda: call.future(wire, timeout=300, metadata=key).code().name

    return prepare


def _nested(count: int, depth: int = 28) -> list[object]:
    return [json.loads("[" * depth + "]" * depth)] * count


def _nested_events(count: int) -> list[object]:
    return [bodies.event(properties=bodies.properties(list=_nested(270))) for _ in range(count)]


def _words(count: int) -> dict[str, str]:
    return {f"tag{n}": f"some words {n} " * 7 for n in range(count)}


def _events_call(count: int, extra: object) -> bytes:
    call = ingest_pb2.IngestAnalyticsEventsRequest()
    for _ in range(count):
        event = call.events.add(event_id=bodies.new_id(), extra_json=json.dumps(extra))
        event.installation_id, event.instance_id = bodies.new_id(), bodies.new_id()
        event.feature_used.module, event.feature_used.loop_stage = "session", "loop_start"
        event.occurred_at.GetCurrentTime()
    return call.SerializeToString()


def _native(count: int, props: object) -> object:
    events = [apps.native_event(installation_id=bodies.new_id(), props=props) for _ in range(count)]
    return {"events": events}


def _posthog_form() -> bytes:
    events = [apps.posthog_event(properties=_words(11)) for _ in range(5000)]
    encoded = base64.b64encode(_compact({"api_key": APP_KEY, "batch": events}))
    return f"data={quote(encoded, safe='')}".encode()


def _logs(count: int, attributes: object) -> object:
    return apps.logs(*(apps.log_record(attributes) for _ in range(count)))


def _field(number: int, content: bytes) -> bytes:
    """Protobuf by hand, with a length of four bytes: a library would need gigabytes for this."""
    length = [len(content) >> shift & 127 | (128 if shift < 21 else 0) for shift in (0, 7, 14, 21)]
    return bytes([number << 3 | 2, *length]) + content


def _records_of_empty_attributes() -> bytes:
    record = _field(2, b"\x32\x00" * 490_000)
    return _field(1, _field(2, record * 10))


def _errors_page(gateway: Gateway) -> Callable[[], object]:
    """Each time with one more error, so that the page cannot use what it summed up before."""

    def error() -> object:
        own = bodies.properties(errorCategory="tool_runtime_error", code="EPIPE")
        return bodies.event(eventName="error_occurred", appVersion=bodies.new_id(), properties=own)

    gateway.post("/collect", [error()])
    while gateway.report("errors", by=["total"])[0]["events"] < 50_000:
        gateway.post("/collect", [error() for _ in range(5000)])
    gateway.post("/collect", [error()])
    return lambda: gateway.get_admin("/errors").status


CASES: dict[str, Case] = {
    "5,000 ordinary events": _post("/collect", lambda: [bodies.event() for _ in range(5000)]),
    "A 4 MiB `appVersion`": _post(
        "/collect", lambda: [bodies.event(appVersion="/a" * (_COLLECT_BYTES // 2))]
    ),
    "4 MiB of arrays nested 28 deep, in 260 events": _post("/collect", lambda: _nested_events(260)),
    "The same, just within the limit on values": _post("/collect", lambda: _nested_events(63)),
    "4 MiB of broken escapes": _post(
        "/collect", lambda: b'["' + rb"\ud800" * (_COLLECT_BYTES // 6) + b'"]'
    ),
    "A Lowkey event with 256 KiB of nested arrays": _post(
        "/v1/ingest",
        lambda: bodies.batch(events=[bodies.install_event(props={"list": _nested(4700, 26)})]),
    ),
    "An app's 5,000 events, 10 MiB": _post("/v1/events", lambda: _native(5000, _words(17))),
    "An app's event with 490,000 properties": _post(
        "/v1/events", lambda: _native(1, {f"key-{n:09}": n % 10 for n in range(490_000)})
    ),
    "An app's event with a 10 MiB name": _post(
        "/v1/events", lambda: {"events": [apps.native_event(name="a@" * (_APP_BYTES // 2))]}
    ),
    "PostHog: 10 MiB as a base64 form": _post("/e/", _posthog_form),
    "OTLP: 10 MiB of JSON": _post("/v1/logs", lambda: _logs(5000, _words(13))),
    "OTLP: 10 MiB of protobuf": _post_protobuf(lambda: apps.as_protobuf(_logs(5000, _words(17)))),
    "OTLP: 10 MiB of empty attributes": _post_protobuf(_records_of_empty_attributes),
    "OTLP by gRPC: 10 MiB": _call(
        apps.LOGS_EXPORT, lambda: apps.as_protobuf(_logs(5000, _words(17)))
    ),
    "gRPC: 10,000 events, 30 MiB": _call(_ANALYTICS_CALL, lambda: _events_call(10_000, _words(26))),
    "gRPC: one event with 30 MiB of JSON": _call(
        _ANALYTICS_CALL, lambda: _events_call(1, {"tags": ["x" * 60] * (_CALL_BYTES // 64)})
    ),
    "gRPC: 30 MiB of empty events": _call(
        _ANALYTICS_CALL, lambda: b"\x0a\x00" * (_CALL_BYTES // 2)
    ),
    "`/errors`, over 50,000 errors with a version each": _errors_page,
}
