"""Reads JSON as clients really write it, alike for HTTP bodies and for gRPC's JSON fields.

What comes out can always be written as UTF-8: half a surrogate pair becomes U+FFFD.
"""

import json
import math
import re
from typing import Any

import msgspec

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal

MAX_DEPTH = 32


def _nested_at_most(levels: int) -> Any:
    scalar = str | int | float | bool | None
    if not levels:
        return scalar
    inner = _nested_at_most(levels - 1)
    return scalar | list[inner] | dict[str, inner]  # type: ignore[valid-type]


_decode = msgspec.json.Decoder().decode
# Nearly all JSON is shallow, and a decoder that goes no deeper spares us measuring it.
_decode_shallow = msgspec.json.Decoder(_nested_at_most(5)).decode
_UNREADABLE = (msgspec.MsgspecError, UnicodeDecodeError)
_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_LONE_SURROGATE = re.compile(
    r"\\\\|\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}|(\\ud[89a-f][0-9a-f]{2})", re.IGNORECASE
)


def parse(utf8: bytes, field: str = "", max_depth: int = MAX_DEPTH) -> Any:
    try:
        return _decode_shallow(utf8)
    except _UNREADABLE:
        pass
    if utf8.count(b"[") + utf8.count(b"{") > max_depth and _nests_past(utf8, max_depth):
        raise Refusal(pb.REASON_TOO_DEEP, f"the JSON nests past {max_depth} levels", field)
    try:
        return _decode(utf8)
    except _UNREADABLE:
        return _parse_leniently(utf8, field)


def _nests_past(utf8: bytes, max_depth: int) -> bool:
    """Measure the depth before any parser recurses, with byte operations alone."""
    if b"\\" in utf8:
        utf8 = utf8.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = utf8.translate(_AS_BRACKETS, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = b"".join(marks.split(b'"')[::2])
    for _ in range(max_depth):
        if b"[]" not in brackets:
            break
        brackets = brackets.replace(b"[]", b"")  # peels off the innermost level
    return b"[]" in brackets or brackets.count(b"[") > max_depth


def _parse_leniently(utf8: bytes, field: str) -> Any:
    """The slow way, for lone surrogates, NaN and huge numbers; and for a precise error."""
    try:
        text = _LONE_SURROGATE.sub(lambda m: "\ufffd" if m[1] else m[0], utf8.decode())
        return json.loads(text, parse_int=lambda n: int(n) if len(n) < 40 else math.inf)
    except UnicodeDecodeError as error:
        message = f"byte {error.start} is not valid UTF-8; send UTF-8 or declare the charset"
        raise Refusal(pb.REASON_UNDECODABLE_BODY, message, field) from None
    except json.JSONDecodeError as error:
        message = f"not JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        raise Refusal(pb.REASON_MALFORMED_JSON, message, field) from None
