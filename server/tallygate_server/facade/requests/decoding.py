"""Makes JSON of a body's bytes, whatever their compression and character encoding."""

import codecs
import json
import re
import zlib
from typing import Any

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.formats import jsontext
from tallygate_server.refusal import Refusal

_MOST_GZIP_MEMBERS = 64
_PIECE_BYTES = 16 * 1024
# Python knows these by name, but they are no charsets, and some take quadratic time.
_NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"}
_SURROGATE = re.compile("[\ud800-\udfff]")


def unpack(
    request: web.BaseRequest, wire: bytes, limit: int, *, sniffs_gzip: bool = False
) -> bytes:
    """The body, inflated. It is refused as too large as soon as it passes `limit`."""
    is_gzip = sniffs_gzip and wire.startswith(b"\x1f\x8b")
    coding = "gzip" if is_gzip else request.headers.get("Content-Encoding")
    return _inflate(wire, coding, limit) if coding else wire


def parse(utf8: bytes, *shapes: type[dict[str, Any] | list[Any]]) -> Any:
    document = jsontext.parse(utf8)
    if type(document) not in shapes:
        wanted = " or ".join("object" if shape is dict else "array" for shape in shapes)
        raise Refusal(pb.REASON_WRONG_TYPE, f"the body must be a JSON {wanted}")
    return document


def too_large(limit: int) -> Refusal:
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
            raise too_large(limit)
        if not inflater.eof:
            break
        if not (wire := inflater.unused_data):
            return body
    raise Refusal(pb.REASON_UNDECODABLE_BODY, f"the body is not valid {coding}")


def to_utf8(request: web.BaseRequest, body: bytes) -> bytes:
    """What the bytes themselves show (a byte-order mark, UTF-16's zeros) beats the header."""
    encoding: str = json.detect_encoding(body)
    if encoding == "utf-8":
        encoding = "utf-8" if body.isascii() else _declared_charset(request)
    if encoding == "utf-8":
        return body
    try:
        if encoding.startswith("utf-16"):  # where half an emoji is two bytes like any others
            return _utf16_to_utf8(body, encoding)
        return body.decode(encoding).encode()
    except (UnicodeError, LookupError):
        message = f"the body is not valid {encoding.removesuffix('-sig').upper()}"
        raise Refusal(pb.REASON_UNDECODABLE_BODY, message) from None


def _utf16_to_utf8(body: bytes, encoding: str) -> bytes:
    """In pieces, because each half of a surrogate pair is slow to decode."""
    decoder = codecs.getincrementaldecoder(encoding)("surrogatepass")
    if encoding == "utf-16" and not body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        decoder = codecs.getincrementaldecoder("utf-16-le")("surrogatepass")
    pieces = (
        decoder.decode(body[start : start + _PIECE_BYTES], start + _PIECE_BYTES >= len(body))
        for start in range(0, len(body), _PIECE_BYTES)
    )
    return b"".join(_SURROGATE.sub("\ufffd", piece).encode() for piece in pieces)


def _declared_charset(request: web.BaseRequest) -> str:
    declared = request.charset or "utf-8"
    try:
        if (name := codecs.lookup(declared).name) not in _NOT_CHARSETS:
            return name
    except (LookupError, ValueError):
        pass
    raise Refusal(pb.REASON_UNDECODABLE_BODY, f"the charset {declared[:40]!a} is not known")
