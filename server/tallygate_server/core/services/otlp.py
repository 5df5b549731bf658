"""OTLP over gRPC. Logs become events, as on `/v1/logs`; traces and metrics are only counted."""

import asyncio
from functools import partial
from typing import Any

import grpc
from opentelemetry.proto.collector.logs.v1 import logs_service_pb2
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2

from tallygate.v1 import ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.access.gate import call_bytes
from tallygate_server.core.ingest.intake import Intake
from tallygate_server.core.ingest.tally import Tally
from tallygate_server.core.kinds import apps
from tallygate_server.core.kinds.declaration import Policy
from tallygate_server.formats.event_batches import LIMIT_BYTES, ROUTES, Translation
from tallygate_server.formats.otlp import events, from_protobuf
from tallygate_server.refusal import Refusal

Context = grpc.aio.ServicerContext[Any, Any]

_LOGS = logs_service_pb2.DESCRIPTOR.services_by_name["LogsService"].full_name
_DISCARDED = {
    trace_service_pb2.DESCRIPTOR.services_by_name["TraceService"].full_name: "traces",
    metrics_service_pb2.DESCRIPTOR.services_by_name["MetricsService"].full_name: "metrics",
}
SERVICES = (_LOGS, *_DISCARDED)

_WORTH_A_THREAD_BYTES = 32 * 1024


class OtlpServices:
    """The requests stay bytes, because `from_protobuf` reads them within limits of its own."""

    def __init__(self, intake: Intake, tally: Tally, policy: Policy) -> None:
        self._intake = intake
        self._tally = tally
        (kind,) = apps.KINDS
        self._take = partial(intake.take, kind, kind.rules(policy))

    def add_to(self, server: grpc.aio.Server) -> None:
        exports: dict[str, Any] = {
            name: partial(self._discard, signal) for name, signal in _DISCARDED.items()
        }
        for service, export in {_LOGS: self._export_logs, **exports}.items():
            methods: dict[str, Any] = {"Export": grpc.unary_unary_rpc_method_handler(export)}
            server.add_generic_rpc_handlers(
                [grpc.method_handlers_generic_handler(service, methods)]
            )

    async def _export_logs(self, body: bytes, context: Context) -> bytes:
        app_key = str(dict(context.invocation_metadata() or ()).get("x-app-key", "")).strip()
        try:
            translation = await _translate(body, app_key)
        except Refusal as refusal:
            self._count(ROUTES["otlp"], refusal)
            raise
        request = ingest_pb2.IngestEventsRequest(batches=[translation.batch])
        call_bytes.set(request.ByteSize())  # which can be far more than came over the wire
        (answer,) = (await self._take(request, context)).results
        for unreadable in translation.unreadable.values():
            self._count(ROUTES["otlp"], unreadable)
        if answer.HasField("rejection"):
            refused = Refusal.from_rejection(answer.rejection)
            if not answer.events:  # or each event has been counted
                self._count(ROUTES["otlp"], refused)
            raise refused
        return bytes(events.response(translation.results(answer)).SerializeToString())

    async def _discard(self, signal: str, body: bytes, context: Context) -> bytes:
        self._count(f"/v1/{signal}", events.not_kept(signal))
        return b""  # an empty response, which means success

    def _count(self, route: str, refusal: Refusal) -> None:
        self._tally.refused(self._intake.clock().day, route, refusal, "")


async def _translate(body: bytes, app_key: str) -> Translation:
    if len(body) > LIMIT_BYTES:
        raise Refusal(pb.REASON_TOO_LARGE, f"an export is {LIMIT_BYTES:,} bytes at most")
    translate = partial(from_protobuf.translate, body, app_key=app_key)
    return await asyncio.to_thread(translate) if len(body) > _WORTH_A_THREAD_BYTES else translate()
