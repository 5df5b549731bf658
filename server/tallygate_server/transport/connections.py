"""Serves HTTP within limits of time and memory, and logs no client's address."""

import asyncio
import ipaddress
import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import lru_cache
from typing import cast

from aiohttp import EMPTY_PAYLOAD, web
from aiohttp.http import RawRequestMessage

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server import logs
from tallygate_server.refusal import Refusal
from tallygate_server.settings import Settings
from tallygate_server.transport import sockets, tls
from tallygate_server.transport.http import refusal_response
from tallygate_server.transport.request_ids import new_request_id
from tallygate_server.transport.shedding import OpenConnections, State

_IDLE_SEC = 10  # also the time that a connection has to send its headers
_LINGER_SEC = 2  # lets a client that is still sending read its refusal
_GRACE_SEC = 5
# TLS holds this much for a connection, and several buffers that grow to its largest read.
_TLS_BYTES = 60_000
_TLS_BUFFERS = 4
_MOST_HEAD_BYTES = 16 * 1024
_SOCKET_BUFFER_BYTES = 32 * 1024
_PIECE_BYTES = 16 * 1024


@asynccontextmanager
async def serving(
    server: web.Server,
    listener: socket.socket,
    settings: Settings,
    count: Callable[[Refusal], None] = lambda _: None,
) -> AsyncIterator[None]:
    """Serve until the block ends, then finish the requests under way."""
    loop = asyncio.get_running_loop()
    # Keeps small what one turn of the loop can read from a thousand connections.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER_BYTES)
    if hasattr(socket, "TCP_USER_TIMEOUT"):  # drops a client that never takes its answers
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 3 * _IDLE_SEC * 1000)
    context, connections = tls.listener_context(settings), OpenConnections()
    keep_alive = _KeepAlive(settings)
    accepting = await loop.create_server(
        lambda: _Connection(server, connections, keep_alive, count),
        sock=listener,
        backlog=sockets.BACKLOG,
        ssl=context,
        ssl_handshake_timeout=_IDLE_SEC if context else None,
        ssl_shutdown_timeout=_LINGER_SEC if context else None,
    )
    try:
        yield
    finally:
        accepting.close()
        await asyncio.sleep(0)  # requests that have just arrived get their handlers
        await asyncio.gather(*(cast("_Connection", each).finish() for each in server.connections))
        await server.shutdown(_GRACE_SEC)  # handlers whose client has gone


class _KeepAlive:
    """A proxy must be the one to close: a request that it sends just as we do would get 502."""

    def __init__(self, settings: Settings) -> None:
        self._proxies = [ipaddress.ip_network(network) for network in settings.trusted_proxies]
        self._proxy_sec = settings.proxy_keep_alive_sec
        self.seconds_for = lru_cache(1024)(self._seconds_for)

    def _seconds_for(self, host: str) -> int:
        with suppress(ValueError):
            address = ipaddress.ip_address(host)
            address = getattr(address, "ipv4_mapped", None) or address
            if any(address in network for network in self._proxies):
                return self._proxy_sec
        return _IDLE_SEC


class _Connection(web.RequestHandler):
    def __init__(
        self,
        server: web.Server,
        others: OpenConnections,
        keep_alive: _KeepAlive,
        count: Callable[[Refusal], None],
    ) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            lingering_time=_LINGER_SEC,
            read_bufsize=_PIECE_BYTES,
            max_headers=64,
        )
        self._open = others
        self._keep_alive = keep_alive
        self._count = count
        self._body = EMPTY_PAYLOAD  # of the newest request
        self._head_bytes = 0
        self._head_timer: asyncio.TimerHandle | None = None
        self._is_tls = False
        self._largest_read = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        host, *_ = transport.get_extra_info("peername") or ("",)
        self._keepalive_timeout = self._keep_alive.seconds_for(host)
        super().connection_made(transport)
        self._start_head_timer()
        self._is_tls = self.ssl_context is not None
        self._open.add(self, _TLS_BYTES if self._is_tls else 0)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._open.remove(self)
        self._stop_head_timer()
        super().connection_lost(exc)

    def state(self) -> State:
        if not self._body.is_eof():
            return State.RECEIVING
        awaits_request = self._waiter is not None or not self._request_count
        return State.IDLE if awaits_request and not self._messages else State.ANSWERING

    def shed(self) -> None:
        if self.state() is State.RECEIVING:  # its handler counts the loss under its route
            self._body.set_exception(Refusal(pb.REASON_OVERLOADED, "too many connections"))
        if self.transport:
            self.transport.abort()

    def data_received(self, data: bytes) -> None:
        """aiohttp limits each header but not their sum, which it holds twice over."""
        if self._is_tls and (growth := len(data) - self._largest_read) > 0:
            self._largest_read += growth
            self._open.grow(self, _TLS_BUFFERS * growth)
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
                if piece:
                    self._start_head_timer()
        elif isinstance(self._messages[-1][0], RawRequestMessage):
            self._body, self._head_bytes = self._messages[-1][1], 0
            self._stop_head_timer()
            self._open.note_request(self)
        else:
            self._parser = None  # or it would keep each further piece in an error of its own
            if not self._body.is_eof():  # its reader would wait for the rest
                self._body.set_exception(web.RequestPayloadError("the body is malformed"))

    def _start_head_timer(self) -> None:
        """However long a connection may idle between requests, headers have to come soon."""
        if self._head_timer is None:
            self._head_timer = self._loop.call_later(_IDLE_SEC, self._close_if_idle)

    def _stop_head_timer(self) -> None:
        if self._head_timer:
            self._head_timer.cancel()
            self._head_timer = None

    def _close_if_idle(self) -> None:
        self._head_timer = None
        if self.state() is State.IDLE:
            self.force_close()
        else:
            self._start_head_timer()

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
