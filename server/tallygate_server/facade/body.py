"""Reads a request body within limits of size, time and memory, and makes JSON of it."""

import asyncio
import codecs
import json
import zlib
from typing import Any

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.common import jsontext
from tallygate_server.common.refusal import Refusal

_STALL_SEC = 5
_UPLOAD_SEC = 30
_MOST_BUFFERED_BYTES = 32 * 1024 * 1024
_MOST_GZIP_MEMBERS = 64
# Python knows these by name, but they are no charsets, and some take quadratic time.
_NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"}


class Uploads:
    """The bodies that are still arriving. Together they stay within a fixed amount of memory."""

    def __init__(self) -> None:
        self._partial: dict[web.RequestHandler, tuple[web.BaseRequest, bytearray]] = {}
        self._buffered = 0

    async def read(self, request: web.BaseRequest, limit: int) -> bytes:
        """The body as it was on the wire."""
        if (request.content_length or 0) > limit:
            raise _too_large(limit)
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
            raise _too_large(limit)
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


def unpack(request: web.BaseRequest, wire: bytes, limit: int) -> bytes:
    """The body, inflated and in UTF-8."""
    coding = request.headers.get("Content-Encoding")
    return _to_utf8(request, _inflate(wire, coding, limit) if coding else wire)


def parse(utf8: bytes, shape: type[dict[str, Any] | list[Any]]) -> Any:
    document = jsontext.parse(utf8)
    if type(document) is not shape:
        wanted = "object" if shape is dict else "array"
        raise Refusal(pb.REASON_WRONG_TYPE, f"the body must be a JSON {wanted}")
    return document


def _too_large(limit: int) -> Refusal:
    return Refusal(pb.REASON_TOO_LARGE, f"the body is over this route's limit of {limit:,} bytes")


def _inflate(wire: bytes, coding: str, limit: int) -> bytes:
    match coding := coding.strip().lower():
        case "identity":
            return wire
        case "gzip" | "x-gzip":
            window = zlib.MAX_WBITS | 16
        case "deflate":  # sent with and without its zlib header
            has_header = wire[:1] and wire[0] & 15 == 8 and int.from_bytes(wire[:2]) % 31 == 0
            window = zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS
        case _:
            raise Refusal(
                pb.REASON_UNSUPPORTED_ENCODING, "Content-Encoding must be gzip or deflate"
            )
    body = b""
    for _ in range(_MOST_GZIP_MEMBERS):
        inflater = zlib.decompressobj(window)
        try:
            body += inflater.decompress(wire, limit + 1 - len(body))
        except zlib.error:
            break
        if len(body) > limit:
            raise _too_large(limit)
        if not inflater.eof:
            break
        if not (wire := inflater.unused_data):
            return body
    raise Refusal(pb.REASON_UNDECODABLE_BODY, f"the body is not valid {coding}")


def _to_utf8(request: web.BaseRequest, body: bytes) -> bytes:
    """What the bytes themselves show (a byte-order mark, UTF-16's zeros) beats the header."""
    encoding: str = json.detect_encoding(body)
    if encoding == "utf-8":
        encoding = "utf-8" if body.isascii() else _declared_charset(request)
    if encoding == "utf-8":
        return body
    try:
        return body.decode(encoding).encode()
    except (UnicodeError, LookupError):
        message = f"the body is not valid {encoding.removesuffix('-sig').upper()}"
        raise Refusal(pb.REASON_UNDECODABLE_BODY, message) from None


def _declared_charset(request: web.BaseRequest) -> str:
    declared = request.charset or "utf-8"
    try:
        if (name := codecs.lookup(declared).name) not in _NOT_CHARSETS:
            return name
    except (LookupError, ValueError):
        pass
    raise Refusal(pb.REASON_UNDECODABLE_BODY, f"the charset {declared[:40]!a} is not known")
