"""An app on a running gateway, every way to send its events, and valid bodies for each."""

import secrets
import time

from google.protobuf import json_format
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

from tallygate.v1 import admin_pb2, ingest_pb2
from tests.harness import bodies

PROTOBUF = {"Content-Type": "application/x-protobuf"}
LOGS_EXPORT = "/opentelemetry.proto.collector.logs.v1.LogsService/Export"


class App:
    def __init__(self, gateway, name=None, key=""):
        self.gateway, self.name = gateway, name or f"app-{secrets.token_hex(4)}"
        wanted = admin_pb2.CreateAppRequest(name=self.name, key=key)
        self.key = gateway.admin.CreateApp(wanted, **gateway.as_admin).app.key
        self.headers = {"X-App-Key": self.key}

    def send(self, *events, **shared):
        return self.gateway.post("/v1/events", {"events": events, **shared}, self.headers)

    def send_by_grpc(self, *events, **batch):
        request = ingest_pb2.IngestEventsRequest(
            batches=[{"app_key": self.key, "events": events, **batch}]
        )
        return self.gateway.ingest.IngestEvents(request, timeout=60).results[0]

    def capture(self, *events, path="/batch/"):
        return self.gateway.post(path, {"api_key": self.key, "batch": events})

    def export_logs(self, document, way):
        """By `json`, `protobuf` or `grpc`. The last returns bytes, and the others a Reply."""
        if way == "json":
            return self.gateway.post("/v1/logs", document, self.headers)
        body = document if isinstance(document, bytes) else as_protobuf(document)
        if way == "protobuf":
            return self.gateway.post("/v1/logs", body, self.headers | PROTOBUF)
        call = self.gateway.channel.unary_unary(LOGS_EXPORT)
        return call(body, metadata=[("x-app-key", self.key)], timeout=60)

    def events(self, **having):
        return self.gateway.export("events", app=self.name, **having)

    def delete(self):
        """Returns how many records went with it."""
        wanted = admin_pb2.DeleteAppRequest(name=self.name)
        return self.gateway.admin.DeleteApp(wanted, **self.gateway.as_admin).deleted[0].count


def native_event(**changes):
    return {"id": bodies.new_id(), "name": "build", "time": bodies.now()} | changes


def posthog_event(**changes):
    own = {"uuid": bodies.new_id(), "timestamp": bodies.now()}
    return {"event": "build", "distinct_id": "7f3a"} | own | changes


def any_value(value):
    match value:
        case dict():
            return {"kvlistValue": {"values": attributes(value)}}
        case list():
            return {"arrayValue": {"values": [any_value(item) for item in value]}}
    kind = {str: "string", bool: "bool", int: "int", float: "double"}[type(value)]
    return {f"{kind}Value": value}


def attributes(members):
    return [{"key": key, "value": any_value(value)} for key, value in members.items()]


def log_record(members=None, **changes):
    own = {"eventName": "build", "timeUnixNano": str(time.time_ns())}
    return own | {"attributes": attributes(members or {})} | changes


def logs(*records, resource=None):
    group = {"resource": {"attributes": attributes(resource or {})}}
    return {"resourceLogs": [group | {"scopeLogs": [{"logRecords": list(records)}]}]}


def as_protobuf(document):
    return json_format.ParseDict(document, ExportLogsServiceRequest()).SerializeToString()
