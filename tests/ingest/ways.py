"""The two ways in. `both_ways` holds a JSON body and its gRPC twin to one verdict and one row.

The twins are built with protobuf's own JSON parser, not with the facade that is under test.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from google.protobuf.json_format import ParseDict

from tallygate.v1 import analytics_pb2, axonflow_pb2, ingest_pb2, lowkey_pb2, outcome_pb2
from tests.harness.bodies import new_id

CALL = {"timeout": 60}


@dataclass
class Verdict:
    reason: str | None = None
    field: str = ""
    rows: Sequence = ()

    @property
    def row(self):
        assert self.reason is None, self
        (row,) = self.rows
        return row

    @property
    def refusal(self):
        assert not self.rows
        return self.reason, self.field


def reason_of(result):
    if not result.HasField("rejection"):
        return None
    return outcome_pb2.Reason.Name(result.rejection.reason).removeprefix("REASON_").lower()


def outcome_of(result):
    return outcome_pb2.Outcome.Name(result.outcome).removeprefix("OUTCOME_").lower()


def part(row, names):
    return {name: row[name] for name in names}


def ping_message(body):
    fields = {key: value for key, value in body.items() if key not in ("sdk", "stream")}
    kind = body.get("telemetry_type") or "untyped"
    fields[kind] = {"name": body.get("sdk")} | body
    fields["stream"] = f"STREAM_{(body.get('stream') or 'unspecified').upper()}"
    return _parsed(fields, axonflow_pb2.Ping())


def beacon_message(body):
    return _parsed(body | {"run": body, str(body["outcome"]): body}, lowkey_pb2.InstallBeacon())


def batch_message(body):
    events = [each | {"props_json": _text(each.get("props"))} for each in body["events"] or ()]
    return _parsed(body | {"run": body, "events": events}, lowkey_pb2.InstallEventBatch())


def event_message(body):
    message, name = analytics_pb2.AnalyticsEvent(), str(body["eventName"])
    properties = body["properties"] or {}
    kind = message.DESCRIPTOR.fields_by_name.get(name)
    typed = {each.json_name for each in kind.message_type.fields} if kind else ()
    extra = {key: value for key, value in properties.items() if key not in typed}
    own = {key: value for key, value in properties.items() if key in typed}
    return _parsed(body | {name: own, "extra_json": _text(extra or None)}, message)


def _text(value):
    return "" if value is None else json.dumps(value)


def _parsed(fields, message):
    return ParseDict(fields, message, ignore_unknown_fields=True)


def call_pings(gateway, *bodies):
    request = ingest_pb2.IngestPingsRequest(pings=map(ping_message, bodies))
    return gateway.ingest.IngestPings(request, **CALL).results


def call_beacons(gateway, *bodies):
    request = ingest_pb2.IngestInstallBeaconsRequest(beacons=map(beacon_message, bodies))
    return gateway.ingest.IngestInstallBeacons(request, **CALL).results


def call_batches(gateway, *bodies):
    request = ingest_pb2.IngestInstallEventsRequest(batches=map(batch_message, bodies))
    return gateway.ingest.IngestInstallEvents(request, **CALL).results


def call_events(gateway, *bodies):
    request = ingest_pb2.IngestAnalyticsEventsRequest(events=map(event_message, bodies))
    return gateway.ingest.IngestAnalyticsEvents(request, **CALL).results


@dataclass(frozen=True)
class Protocol:
    route: str
    kind: str
    key: str
    key_column: str
    call: Callable
    message: type


PING = Protocol("/v1/ping", "pings", "request_id", "request_id", call_pings, axonflow_pb2.Ping)
BEACON = Protocol(
    "/v1/install", "installs", "install_id", "install_id", call_beacons, lowkey_pb2.InstallBeacon
)
BATCH = Protocol(
    "/v1/ingest",
    "install-events",
    "install_id",
    "install_id",
    call_batches,
    lowkey_pb2.InstallEventBatch,
)
EVENT = Protocol(
    "/collect", "analytics", "eventId", "event_id", call_events, analytics_pb2.AnalyticsEvent
)


def over_http(gateway, protocol, body, headers=None):
    verdict, key = _post(gateway, protocol, body, headers)
    verdict.rows = gateway.export(protocol.kind, **{protocol.key_column: key})
    return verdict


def both_ways(gateway, protocol, body):
    verdict, key = _post(gateway, protocol, body)
    twin_key = new_id()
    # A refusal may be about the key itself, so then the twin keeps it.
    twin = body if verdict.reason and protocol is not PING else body | {protocol.key: twin_key}
    (answer,) = protocol.call(gateway, twin)
    result = getattr(answer, "result", answer)
    assert outcome_of(result) == ("rejected" if verdict.reason else "stored")
    assert reason_of(result) == verdict.reason
    if protocol in (PING, EVENT):  # Lowkey's refusals have no body to name the field in
        assert result.rejection.field == verdict.field
    verdict.field = result.rejection.field
    assert_named_as_in_the_proto(protocol, result.rejection)

    stored = gateway.export(protocol.kind)
    verdict.rows, twins = (
        [row for row in stored if row[protocol.key_column] == wanted] for wanted in (key, twin_key)
    )
    own = {protocol.key_column: None, "received_at": None, "day": None}
    assert [row | own for row in twins] == [row | own for row in verdict.rows]
    return verdict


def assert_named_as_in_the_proto(protocol, rejection):
    """Its path leads to a field or a oneof, and its message does not use another name for it."""
    assert bool(rejection.proto_field) == bool(rejection.field)
    if rejection.proto_field:
        message, (*above, last) = protocol.message.DESCRIPTOR, rejection.proto_field.split(".")
        for name in above:
            message = message.fields_by_name[name].message_type
        assert last in {*message.fields_by_name, *message.oneofs_by_name}
    if rejection.proto_field != rejection.field:
        assert not rejection.message.startswith(f"{rejection.field} ")


def _post(gateway, protocol, body, headers=None):
    """The verdict, checked to have its route's shape, and the key to find the rows by."""
    reply = gateway.post(protocol.route, [body] if protocol is EVENT else body, headers)
    if protocol is EVENT:
        assert reply.status == 200
        rejected = reply.json()["rejected"]
        why = part(rejected[0], ("reason", "field")) if rejected else {}
        return Verdict(**why), body["eventId"]
    if protocol is PING:
        assert reply.status == (400 if reply.reason else 200)
        why = reply.json()["error"]["field"] if reply.reason else ""
        return Verdict(reply.reason, why), reply.headers["X-Request-Id"]
    assert (reply.status, reply.body) == (400 if reply.reason else 204, b"")
    return Verdict(reply.reason), str(body["install_id"]).lower()
