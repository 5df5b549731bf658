"""Serves HTTP within limits of time and memory, and logs no client's address."""

import asyncio
import logging
import socket
import ssl
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from aiohttp import EMPTY_PAYLOAD, web
from aiohttp.http import RawRequestMessage

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server import logs
from tallygate_server.refusal import Refusal
from tallygate_server.transport import sockets
from tallygate_server.transport.http import refusal_response
from tallygate_server.transport.request_ids import new_request_id

_IDLE_SEC = 10  # also the time that a connection has to send its headers
_LINGER_SEC = 2  # lets a client that is still sending read its refusal
_GRACE_SEC = 5
_MOST_CONNECTIONS = 4096
_MOST_TLS_CONNECTIONS = 384  # each can hold 300 kB in the buffers of TLS
_MOST_HEAD_BYTES = 16 * 1024
_SOCKET_BUFFER_BYTES = 32 * 1024
_PIECE_BYTES = 16 * 1024


@asynccontextmanager
async def serving(
    server: web.Server,
    listener: socket.socket,
    tls: ssl.SSLContext | None,
    count: Callable[[Refusal], None] = lambda _: None,
) -> AsyncIterator[None]:
    """Serve until the block ends, then finish the requests under way."""
    loop = asyncio.get_running_loop()
    # Keeps small what one turn of the loop can read from a thousand connections.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER_BYTES)
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # drops a client that never takes its answers
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 3 * _IDLE_SEC * 1000)
    connections: OrderedDict[_Connection, None] = OrderedDict()
    accepting = await loop.create_server(
        lambda: _Connection(server, connections, count),
        sock=listener,
        backlog=sockets.BACKLOG,
        ssl=tls,
        ssl_handshake_timeout=_IDLE_SEC if tls else None,
        ssl_shutdown_timeout=_LINGER_SEC if tls else None,
    )
    try:
        yield
    finally:
        accepting.close()
        await asyncio.sleep(0)  # requests that have just arrived get their handlers
        await asyncio.gather(*(connection.finish() for connection in connections))
        await server.shutdown(_GRACE_SEC)  # handlers whose client has gone


class _Connection(web.RequestHandler):
    def __init__(
        self,
        server: web.Server,
        others: OrderedDict["_Connection", None],
        count: Callable[[Refusal], None],
    ) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            keepalive_timeout=_IDLE_SEC,
            lingering_time=_LINGER_SEC,
            read_bufsize=_PIECE_BYTES,
            max_headers=64,
        )
        self._open = others
        self._count = count
        self._body = EMPTY_PAYLOAD  # of the newest request
        self._head_bytes = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._open[self] = None
        if len(self._open) > (_MOST_TLS_CONNECTIONS if self.ssl_context else _MOST_CONNECTIONS):
            # The one longest without a request goes, so that hoarders lock nobody out.
            stalest, _ = self._open.popitem(last=False)
            if stalest.transport:
                stalest.transport.abort()

    def connection_lost(self, exc: BaseException | None) -> None:
        self._open.pop(self, None)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        """aiohttp limits each header but not their sum, which it holds twice over."""
        for start in range(0, len(data) or 1, _PIECE_BYTES):
            self._parse(data[start : start + _PIECE_BYTES])
            if self._head_bytes >= _MOST_HEAD_BYTES:
                self._parse(b"\0")  # no head may hold one, so the parser refuses the request

    def _parse(self, piece: bytes) -> None:
        queued, in_head = len(self._messages), self._body.is_eof()
        if self._parser is None or (not in_head and self._body.exception()):
            return  # the request is refused already, and the connection about to close
        super().data_received(piece)
        if len(self._messages) == queued:
            if in_head and not self._buffer_paused:
                self._head_bytes += len(piece)
        elif isinstance(self._messages[-1][0], RawRequestMessage):
            self._body, self._head_bytes = self._messages[-1][1], 0
            if self in self._open:
                self._open.move_to_end(self)
        else:
            self._parser = None  # or it would keep each further piece in an error of its own
            if not self._body.is_eof():  # its reader would wait for the rest
                self._body.set_exception(web.RequestPayloadError("the body is malformed"))

    async def finish(self) -> None:
        """Once closing, aiohttp reads no more, so an upload under way has to end first."""
        with suppress(Exception):  # its handler answers for an upload that fails
            async with asyncio.timeout(_GRACE_SEC):
                await self._body.wait_eof()
        self.close()
        await self.shutdown(_GRACE_SEC)

    def log_exception(self, *args: object, **options: object) -> None:
        """A body that failed has had its refusal, and fails again when aiohttp drains it."""
        if not isinstance(options.get("exc_info"), Refusal | web.RequestPayloadError):
            super().log_exception(*args, **options)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp's own would log the client's address and echo the request."""
        if request.writer.output_size:
            raise ConnectionError("the response has begun")
        if status == 400:
            why = f"not well-formed HTTP, or over {_MOST_HEAD_BYTES:,} bytes of headers"
            refusal, level, exc = Refusal(pb.REASON_MALFORMED_HTTP, why), logging.INFO, None
        else:
            why = "the server failed; its log says where"
            refusal, level = Refusal(pb.REASON_INTERNAL, why), logging.ERROR
        self._count(refusal)
        response = refusal_response(refusal)
        response.headers["X-Request-Id"] = request_id = new_request_id()
        fields = {"request_id": request_id, "status": response.status, "outcome": refusal.name}
        logs.event(level, "request", exc=exc, **fields)
        response.force_close()
        return response
