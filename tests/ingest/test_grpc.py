"""What a gRPC caller relies on beside the rules: health, reflection, errors and the manual."""

import re
import subprocess
import sys

import grpc
import pytest
from google.protobuf.descriptor_pool import DescriptorPool
from google.rpc.error_details_pb2 import BadRequest, ErrorInfo
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from grpc_status import rpc_status

from tallygate.v1 import ingest_pb2, outcome_pb2, report_pb2
from tallygate_server.refusal import Refusal
from tallygate_server.transport.http import status_of
from tests.harness.bodies import batch, beacon, event, install_event, ping
from tests.harness.manual import DOCS, code_blocks
from tests.ingest import ways
from tests.ingest.ways import CALL, reason_of

SERVICES = [f"tallygate.v1.{name}Service" for name in ("Ingest", "Report", "Admin")]


def failure(call, *arguments, **options):
    """The status code, and the google.rpc details by their type."""
    with pytest.raises(grpc.RpcError) as raised:
        call(*arguments, **options)
    details = {
        kind: kind.FromString(packed.value)
        for packed in rpc_status.from_call(raised.value).details
        for kind in (ErrorInfo, BadRequest)
        if packed.Is(kind.DESCRIPTOR)
    }
    return raised.value.code(), details


@pytest.mark.parametrize("service", ["", *SERVICES])
def test_health_is_served_without_a_token(gateway, service):
    health = health_pb2_grpc.HealthStub(gateway.channel)
    request = health_pb2.HealthCheckRequest(service=service)
    watch = health.Watch(request, **CALL)
    statuses = {health.Check(request, **CALL).status, next(watch).status}
    watch.cancel()
    assert statuses == {health_pb2.HealthCheckResponse.SERVING}


def test_health_knows_no_other_service(gateway):
    with pytest.raises(grpc.RpcError) as raised:
        health_pb2_grpc.HealthStub(gateway.channel).Check(
            health_pb2.HealthCheckRequest(service="other"), **CALL
        )
    assert raised.value.code() is grpc.StatusCode.NOT_FOUND


def test_reflection_describes_every_service_and_the_manual_names_every_call(gateway):
    database = ProtoReflectionDescriptorDatabase(gateway.channel)
    assert {*SERVICES, "grpc.health.v1.Health"} <= set(database.get_services())
    pool, manual = DescriptorPool(database), (DOCS / "grpc.md").read_text()
    calls = [call.name for name in SERVICES for call in pool.FindServiceByName(name).methods]
    assert "IngestPings" in calls
    assert [name for name in calls if f"`{name}`" not in manual] == []


def test_an_invalid_call_names_its_reason_and_field(gateway):
    request = report_pb2.ExportRequest(kind="RECORD_KIND_PINGS", since="1 June")
    code, details = failure(list, gateway.reports.Export(request, **gateway.as_admin))
    assert code is grpc.StatusCode.INVALID_ARGUMENT
    assert details[ErrorInfo] == ErrorInfo(
        reason="REASON_INVALID_VALUE", domain="tallygate", metadata={"field": "since"}
    )
    (violation,) = details[BadRequest].field_violations
    assert violation.field == "since"
    assert "YYYY-MM-DD" in violation.description


def test_a_call_without_its_token_names_its_reason(gateway):
    request = ingest_pb2.IngestSyntheticPingsRequest()
    code, details = failure(gateway.ingest.IngestSyntheticPings, request, **CALL)
    assert code is grpc.StatusCode.UNAUTHENTICATED
    assert details[ErrorInfo].reason == "REASON_UNAUTHENTICATED"


@pytest.mark.parametrize(
    ("name", "items"),
    [
        ("IngestPings", {"pings": [{}] * 10_001}),
        ("IngestInstallBeacons", {"beacons": [{}] * 10_001}),
        ("IngestInstallEvents", {"batches": [{"events": [{}] * 500}] * 20 + [{}]}),
        ("IngestAnalyticsEvents", {"events": [{}] * 10_001}),
    ],
)
def test_a_call_holds_10000_items_at_most(gateway, name, items):
    request = getattr(ingest_pb2, f"{name}Request")(**items)
    code, details = failure(getattr(gateway.ingest, name), request, **CALL)
    assert code is grpc.StatusCode.INVALID_ARGUMENT
    assert details[ErrorInfo].reason == "REASON_TOO_LARGE"


def test_a_message_of_a_million_fields_is_refused_before_it_is_decoded(gateway):
    call = gateway.channel.unary_unary("/tallygate.v1.IngestService/IngestPings")
    swollen = ingest_pb2.IngestPingsRequest(pings=[{"features": [""] * 1_000_000}])
    wire = swollen.SerializeToString()
    assert failure(call, wire, **CALL)[1][ErrorInfo].reason == "REASON_TOO_LARGE"
    cut_short = b"\x0a\x80\x80\x40" + b"\xff" * 1_000_000
    assert failure(call, cut_short, **CALL)[1][ErrorInfo].reason == "REASON_UNDECODABLE_BODY"


def test_huge_properties_are_refused_without_being_parsed(gateway):
    own = {"module": "session", "loop_stage": "loop_start"}
    ids = dict.fromkeys(("event_id", "installation_id", "instance_id"), "7f3a")
    unparsable = ids | {"occurred_at": {}, "feature_used": own, "extra_json": "?" * 200_000}
    request = ingest_pb2.IngestAnalyticsEventsRequest(events=[unparsable])
    (result,) = gateway.ingest.IngestAnalyticsEvents(request, **CALL).results
    assert reason_of(result) == "too_large"


def test_a_call_that_is_committed_in_parts_has_each_result_in_its_place(gateway):
    events = [event() for _ in range(2100)]
    events[1999]["eventId"], events[2050] = "", events[0]
    results = ways.call_events(gateway, *events)
    odd = {n: r.outcome for n, r in enumerate(results) if r.outcome != outcome_pb2.OUTCOME_STORED}
    assert odd == {1999: outcome_pb2.OUTCOME_REJECTED, 2050: outcome_pb2.OUTCOME_DUPLICATE}
    assert len(results) == len(events)


def test_an_empty_call_has_an_empty_answer(gateway):
    for call in (ways.call_pings, ways.call_beacons, ways.call_batches, ways.call_events):
        assert list(call(gateway)) == []


def test_an_envelope_too_large_for_its_route_is_too_large_for_grpc_and_goes_alone(gateway):
    pings = ways.call_pings(gateway, ping(os="x" * 65_536), ping())
    beacons = ways.call_beacons(gateway, beacon(install_method="x" * 262_144), beacon())
    swollen = batch(events=[install_event(props={"a": "x" * 262_144}), install_event()])
    batches = ways.call_batches(gateway, swollen, batch())
    for results in (beacons, [a.result for a in pings], [a.result for a in batches]):
        assert [reason_of(each) for each in results] == ["too_large", None]
    assert [reason_of(each) for each in batches[0].events] == ["too_large"] * 2


def test_a_stream_number_from_the_future_is_rejected(gateway):
    request = ingest_pb2.IngestPingsRequest(pings=[{"sdk": {"name": "go"}, "stream": 3}])
    (answer,) = gateway.ingest.IngestPings(request, **CALL).results
    assert (reason_of(answer.result), answer.result.rejection.field) == ("off_allowlist", "stream")


def test_the_manuals_python_example_stores_its_event(start_gateway):
    gateway = start_gateway()
    (example,) = code_blocks(DOCS / "grpc.md", "python")
    assert "127.0.0.1:50051" in example
    example = example.replace("127.0.0.1:50051", gateway.settings["grpc"])
    printed = subprocess.check_output([sys.executable, "-c", example], env={}, timeout=120)
    assert printed == b"OUTCOME_STORED\n"
    (row,) = gateway.export("analytics")
    assert row["properties"] == {"module": "cron_job", "loopStage": "loop_end", "attempt": 2}


def test_the_manual_gives_every_reason_with_its_status():
    listed = re.findall(r"^\| `(\w+)` \| (\w{3}) \|", (DOCS / "http.md").read_text(), re.MULTILINE)
    refusals = [Refusal(reason, "") for reason in outcome_pb2.Reason.values() if reason]
    assert dict(listed) == {
        each.name: "2xx" if each.by_policy else str(status_of(each)) for each in refusals
    }
