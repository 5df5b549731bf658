"""Stands before every RPC: admits it, times it, and explains whatever it raises."""

import asyncio
import logging
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from prometheus_client import Gauge, Histogram

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server import logs
from tallygate_server.core.access.scopes import Access
from tallygate_server.core.ingest.backlog import Backlog
from tallygate_server.formats import protowire
from tallygate_server.refusal import Refusal
from tallygate_server.store.database import StoreUnavailable
from tallygate_server.store.tables import Row
from tallygate_server.transport import statuses
from tallygate_server.transport.request_ids import new_request_id

Context = grpc.aio.ServicerContext[Any, Any]

# The token of the call in hand, where the call needed one.
caller: ContextVar[Row] = ContextVar("caller")
# When the call in hand arrived, on the monotonic clock.
arrived_at: ContextVar[float] = ContextVar("arrived_at")
# Its size on the wire, if it is an ingest call.
call_bytes: ContextVar[int] = ContextVar("call_bytes", default=0)

_REQUEST_ID = re.compile(r"[0-9a-f-]{8,36}")
_OTLP_CALLS = "/opentelemetry.proto.collector."
_INGEST_CALLS = ("/tallygate.v1.IngestService/Ingest", _OTLP_CALLS)
_MOST_BYTES = 32 * 1024 * 1024
# A decoded message is several times its size on the wire.
_MOST_DECODED_BYTES = 2 * 1024 * 1024
_BYTES_FOR_SMALL_CALLS = 512 * 1024

_QUEUED = Gauge("tallygate_core_queued_bytes", "Size of the ingest calls that wait for a commit")
_CALL_SECONDS = Histogram(
    "tallygate_core_call_seconds", "Duration of a gRPC call", ["method", "outcome"]
)


class Gate(grpc.aio.ServerInterceptor):
    def __init__(self, access: Access) -> None:
        self._access = access
        self._backlog = Backlog(
            _QUEUED,
            most_held=_MOST_BYTES,
            most_at_work=_MOST_DECODED_BYTES,
            set_aside=_BYTES_FOR_SMALL_CALLS,
        )

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        handler = await continuation(handler_call_details)
        if handler is None:
            return None
        method = handler_call_details.method
        metadata = {key: str(value) for key, value in handler_call_details.invocation_metadata}
        shape = "_".join(
            "stream" if streams else "unary"
            for streams in (handler.request_streaming, handler.response_streaming)
        )
        behaviour, decode = getattr(handler, shape), None
        if not handler.request_streaming:  # decoded inside the guard, once the caller is admitted
            decode = handler.request_deserializer
            handler = handler._replace(request_deserializer=None)

        async def guarded(request: Any, context: Context) -> Any:
            arrived_at.set(time.monotonic())
            if is_ingest := method.startswith(_INGEST_CALLS):
                call_bytes.set(len(request))
            async with (
                self._guard(method, metadata, context),
                self._backlog.turn(len(request)) if is_ingest else nullcontext(),
            ):
                answer = behaviour(await _decoded(request, decode) if decode else request, context)
                if not isinstance(answer, AsyncIterator):
                    return await answer
                async for response in answer:
                    await context.write(response)
                return None

        return handler._replace(**{shape: guarded})

    @asynccontextmanager
    async def _guard(
        self, method: str, metadata: dict[str, str], context: Context
    ) -> AsyncIterator[None]:
        started, outcome = time.perf_counter(), "cancelled"
        level, fault, token = logging.DEBUG, None, None
        try:
            if token := await self._access.admit(method, metadata.get("authorization", "")):
                caller.set(token)
            yield
            outcome = "ok"
            # Every page of the dashboard lists the apps, and that changes nothing.
            if "AdminService" in method and not method.endswith("/ListApps"):
                level = logging.INFO
        except (grpc.aio.BaseError, grpc.aio.AbortError):
            raise
        except Exception as error:
            refusal = _as_refusal(error)
            outcome, level = refusal.name, logging.INFO
            if refusal.reason == pb.REASON_INTERNAL:
                level, fault = logging.ERROR, error
            await _abort(context, refusal, to_sdk=method.startswith(_OTLP_CALLS))
        finally:
            # OTLP's methods are all called Export, and so is one of ours.
            name = method.rpartition("." if method.startswith(_OTLP_CALLS) else "/")[2]
            _CALL_SECONDS.labels(name, outcome).observe(time.perf_counter() - started)
            if logs.log.isEnabledFor(level):
                given = metadata.get("x-request-id", "")
                logs.event(
                    level,
                    "call",
                    exc=fault,
                    request_id=given if _REQUEST_ID.fullmatch(given) else new_request_id(),
                    method=name,
                    outcome=outcome,
                    token_id=token and token["id"],
                )


async def _decoded(wire: bytes, from_string: Any) -> Any:
    if len(wire) > protowire.SAFE_BYTES:
        await asyncio.to_thread(protowire.limit_fields, wire, from_string.__self__.DESCRIPTOR)
    return from_string(wire)


def _as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, DecodeError):
        return Refusal(pb.REASON_UNDECODABLE_BODY, "the request is not this call's message")
    if isinstance(error, StoreUnavailable):
        return Refusal(pb.REASON_UNAVAILABLE, "the database is away, full or locked; try again")
    return Refusal(pb.REASON_INTERNAL, "the core failed; its log says where")


async def _abort(context: Context, refusal: Refusal, *, to_sdk: bool) -> None:
    code, status, retry = statuses.explained(refusal, to_sdk=to_sdk)
    trailers = [("grpc-status-details-bin", status.SerializeToString())]
    if retry and to_sdk:  # the only place where OpenTelemetry's Python exporter looks
        trailers.append(("google.rpc.retryinfo-bin", retry.SerializeToString()))
    await context.abort(code, status.message, tuple(trailers))
