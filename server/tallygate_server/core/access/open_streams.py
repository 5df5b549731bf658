"""Health watches and reflection need no token and may stay open for ever.

Each takes one of the core's call slots, so they have a share of their own, and a stop ends them.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import grpc
from prometheus_client import Counter

MOST_STREAMS = 512

_LAST_STATUS_SEC = 0.25  # for watches to write that the core no longer serves
_SERVICES = ("/grpc.health.", "/grpc.reflection.")
_ENDED = Counter(
    "tallygate_core_shed_streams", "Health and reflection streams ended to make room for others"
)


class OpenStreams(grpc.aio.ServerInterceptor):
    """Comes before the gate, which makes a coroutine of every handler."""

    def __init__(self) -> None:
        self._open: dict[asyncio.Task[None], None] = {}  # the oldest first

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        handler = await continuation(handler_call_details)
        if not (handler and handler.response_streaming):
            return handler
        if not handler_call_details.method.startswith(_SERVICES):
            return handler
        shape = "stream_stream" if handler.request_streaming else "unary_stream"

        async def bounded(request: Any, context: grpc.aio.ServicerContext[Any, Any]) -> None:
            if len(self._open) >= MOST_STREAMS:
                # The oldest goes, so that hoarders lock nobody out. A real watcher calls again.
                self._open.pop(oldest := next(iter(self._open)))
                oldest.cancel()
                _ENDED.inc()
            stream = asyncio.create_task(getattr(handler, shape)(request, context))
            self._open[stream] = None
            try:
                await asyncio.wait([stream])
            finally:
                self._open.pop(stream, None)
                stream.cancel()
            if stream.cancelled():
                await context.abort(grpc.StatusCode.UNAVAILABLE, "the stream is over; call again")
            stream.result()

        return handler._replace(**{shape: bounded})

    async def end_all(self) -> None:
        if self._open:
            await asyncio.sleep(_LAST_STATUS_SEC)
        for stream in self._open:
            stream.cancel()
