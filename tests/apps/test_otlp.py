"""OTLP in JSON, in protobuf and over gRPC: one verdict and one row by each."""

import gzip
import json

import grpc
import pytest
from google.protobuf import json_format
from google.rpc import status_pb2
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceResponse

from tests.apps.checks import Counts
from tests.harness.apps import PROTOBUF, App, as_protobuf, log_record, logs

every_way = pytest.mark.parametrize("way", ["json", "protobuf", "grpc"])


def export(app, document, way):
    reply = app.export_logs(document, way)
    if way == "grpc":
        return ExportLogsServiceResponse.FromString(reply)
    assert reply.status == 200
    return body_as(ExportLogsServiceResponse, reply, way)


def refusal_code(app, document, way):
    """The name of the gRPC code, with the HTTP status where there is one."""
    try:
        reply = app.export_logs(document, way)
    except grpc.RpcError as error:
        return error.code().name, None
    code = body_as(status_pb2.Status, reply, way).code
    return next(each.name for each in grpc.StatusCode if each.value[0] == code), reply.status


def body_as(message, reply, way):
    assert way in reply.headers["Content-Type"]
    if way == "json":
        return json_format.Parse(reply.body, message())
    return message.FromString(reply.body)


@every_way
def test_a_record_keeps_its_attributes_and_little_of_its_resource(one_app, way):
    props = {"seconds": 1.5, "files": 2**53 + 1, "cached": True, "in": {"list": [1, "a"]}}
    record = log_record(
        props | {"event.name": "build", "log.record.uid": "u1", "user.id": "second"},
        eventName="event src/main.rs:10",
        timeUnixNano=0,
        observedTimeUnixNano="1767607200000001999",
        body={"stringValue": "a prompt"},
    )
    resource = {"service.version": "2.4.1", "os.type": "linux", "host.arch": "arm64"}
    resource |= {"installation.id": "first", "session.id": "s1", "host.name": "adas-laptop"}
    resource |= {"telemetry.sdk.name": "opentelemetry", "telemetry.sdk.version": "1.2"}

    answer = export(one_app, logs(record, resource=resource), way)

    assert not answer.HasField("partial_success")
    (row,) = one_app.events()
    assert list(row.values())[1:-2] == [
        *("u1", "build", "2026-01-05T10:00:00.000001Z", "first", "s1", "2.4.1", "linux", "arm64"),
        *(None, "opentelemetry 1.2", None, props),
    ]


@every_way
def test_a_process_is_no_installation_but_tells_equal_records_apart(one_app, way):
    record = log_record()
    for process in ("a", "b", "b"):
        export(one_app, logs(record, record, resource={"service.instance.id": process}), way)
    assert [row["installation_id"] for row in one_app.events()] == [None] * 4


@every_way
def test_a_rejected_record_is_a_partial_success_and_a_log_line_is_only_counted(one_app, way):
    counts = Counts(one_app.gateway, "/v1/logs")
    records = log_record(), log_record(eventName=""), log_record({"text": "x" * 17_000})
    told = export(one_app, logs(*records), way).partial_success
    assert told.rejected_log_records == 1
    assert told.error_message.startswith("too_large: props")
    counts.reach(stored=1, not_usage=1, too_large=1)


@every_way
def test_a_large_body_of_a_record_costs_no_event(one_app, way):
    export(one_app, logs(log_record(body={"stringValue": "x" * 2**21})), way)
    assert len(one_app.events()) == 1


@every_way
def test_a_small_export_that_would_make_huge_events_is_refused_for_good(one_app, way):
    keys = ("service.version", "os.type", "host.arch", "installation.id")
    swelling = logs(*[{"eventName": "a"}] * 2100, resource=dict.fromkeys(keys, "😀" * 512))
    assert refusal_code(one_app, swelling, way)[0] == "INVALID_ARGUMENT"


def test_a_client_is_charged_for_its_events_where_those_outgrow_its_body(start_gateway):
    app = App(start_gateway(rate_limit_burst_bytes=100_000, rate_limit_bytes_per_sec=1))
    app.headers["X-Forwarded-For"] = "192.0.2.1"
    escaped = logs(*[log_record({"a": "\x01" * 2000})] * 10)  # six times as long in JSON
    assert [app.export_logs(escaped, "protobuf").reason for _ in range(2)] == [None, "rate_limited"]


def test_arguments_and_repositories_under_opentelemetrys_names_are_not_kept(one_app):
    private = {
        "process.command_args": ["frob", "diary"],
        "gen_ai.tool.call.arguments": '{"topic":"diary"}',
        "tool_parameters": '{"bash_command":"ls"}',
        "function_args": '{"topic":"diary"}',
        "vcs.repository.url.full": "https://git.test/acme/shop",
    }
    harmless = {"process.args_count": 2, "tool_args": 1, "gen_ai.tool.name": "search"}
    export(one_app, logs(log_record(private | harmless)), "json")
    assert one_app.events()[0]["props"] == harmless


@every_way
def test_a_refusal_is_a_status_in_the_requests_encoding_and_is_counted(one_app, way):
    counts = Counts(one_app.gateway, "/v1/logs")
    over_http = way != "grpc"
    broken = refusal_code(one_app, b"\xff", way)
    assert broken == ("INVALID_ARGUMENT", 400 if over_http else None)
    too_many = refusal_code(one_app, logs(*[{}] * 5001), way)
    assert too_many == ("INVALID_ARGUMENT", 413 if over_http else None)
    one_app.delete()
    for document in (logs(log_record()), {}):
        unknown = refusal_code(one_app, document, way)
        assert unknown == ("UNAUTHENTICATED", 401 if over_http else None)
    counts.reach(rejected=4, too_large=1, unknown_app=2)


def test_gzip_chunks_hex_trace_ids_and_numbers_in_either_spelling(one_app):
    numbers = [{"key": key, "value": {"intValue": n}} for key, n in (("a", 1), ("b", "2"))]
    record = log_record(attributes=numbers, traceId="5b8e" * 8, timeUnixNano=1767607200 * 10**9)
    headers = one_app.headers | {"Content-Encoding": "gzip"}
    wire = gzip.compress(json.dumps(logs(record)).encode())
    chunked = b"%x\r\n%b\r\n0\r\n\r\n" % (len(wire), wire)
    one_app.gateway.post("/v1/logs", chunked, headers | {"Transfer-Encoding": "chunked"})
    wire = gzip.compress(as_protobuf(logs(log_record({"a": 1, "b": 2}))))
    one_app.gateway.post("/v1/logs", wire, headers | PROTOBUF)
    assert [row["props"] for row in one_app.events()] == [{"a": 1, "b": 2}] * 2


@pytest.mark.parametrize("path", ["/v1/traces", "/v1/metrics"])
def test_traces_and_metrics_succeed_and_count_as_dropped(one_app, path):
    counts = Counts(one_app.gateway, path)
    assert one_app.gateway.post(path, {}, one_app.headers).json() == {}
    reply = one_app.gateway.post(path, b"\n\0", one_app.headers | PROTOBUF)
    assert (reply.status, reply.body) == (200, b"")
    counts.reach(dropped=2, not_usage=2)
