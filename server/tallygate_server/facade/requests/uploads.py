"""Reads a request body within limits of size, time and memory."""

import asyncio

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.requests.decoding import too_large
from tallygate_server.refusal import Refusal

_STALL_SEC = 5
_UPLOAD_SEC = 30
_MOST_BUFFERED_BYTES = 16 * 1024 * 1024


class Uploads:
    """The bodies that are still arriving. Together they stay within a fixed amount of memory."""

    def __init__(self) -> None:
        self._partial: dict[web.RequestHandler, tuple[web.BaseRequest, bytearray]] = {}
        self._buffered = 0

    async def read(self, request: web.BaseRequest, limit: int) -> bytes:
        """The body as it was on the wire."""
        if (request.content_length or 0) > limit:
            raise too_large(limit)
        try:
            if request.content.is_eof():
                whole = request.content.read_nowait()
            else:
                whole = await self._read_slowly(request, limit)
        except TimeoutError:
            message = f"the body stalled for {_STALL_SEC} s or took over {_UPLOAD_SEC} s"
            raise Refusal(pb.REASON_UPLOAD_TIMEOUT, message) from None
        except (OSError, HttpProcessingError, web.RequestPayloadError):
            raise Refusal(pb.REASON_MALFORMED_HTTP, "the body broke off") from None
        if len(whole) > limit:
            raise too_large(limit)
        return whole

    async def _read_slowly(self, request: web.BaseRequest, limit: int) -> bytes:
        expects = request.headers.get("Expect", "").lower() == "100-continue"
        if expects and request.version == HttpVersion11 and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        now = asyncio.get_running_loop().time
        give_up_at = now() + _UPLOAD_SEC
        body = bytearray()
        self._partial[request.protocol] = request, body
        try:
            while len(body) <= limit and not request.content.at_eof():
                async with asyncio.timeout_at(min(now() + _STALL_SEC, give_up_at)):
                    chunk = await request.content.readany()
                body += chunk
                self._buffered += len(chunk)
                del chunk  # or a stalled upload would hold it twice
                self._shed()
            if shed := request.content.exception():
                raise shed
            return bytes(body)
        finally:
            self._partial.pop(request.protocol, None)
            self._buffered -= len(body)
            body.clear()

    def _shed(self) -> None:
        """The oldest uploads give way, so that stalled ones cannot lock new ones out."""
        while self._buffered > _MOST_BUFFERED_BYTES and self._partial:
            request, body = self._partial.pop(next(iter(self._partial)))
            self._buffered -= len(body)
            body.clear()
            message = "too many uploads are under way; try again"
            request.content.set_exception(Refusal(pb.REASON_OVERLOADED, message))
