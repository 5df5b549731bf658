"""Reads JSON as clients really write it, alike for HTTP bodies and for gRPC's JSON fields.

What comes out can always be written as UTF-8: half a surrogate pair becomes U+FFFD.
"""

import json
import json.scanner
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal

MAX_DEPTH = 32
# 5,000 real events have about 110,000. Once parsed, each takes up to a hundred bytes.
MAX_NODES = 500_000
# A parser written in C makes all the nodes in one call, which no other thread can interrupt.
_MOST_NODES_IN_ONE_CALL = 125_000
_SMALL_BYTES = 256 * 1024  # too short for that many nodes, or for slow numbers to add up


def _nested_at_most(levels: int) -> Any:
    scalar = str | int | float | bool | None
    if not levels:
        return scalar
    inner = _nested_at_most(levels - 1)
    return scalar | list[inner] | dict[str, inner]  # type: ignore[valid-type]


def _float(text: str) -> float:
    """Some floats are slow to read. While Python code reads them, other threads get their turn."""
    return float(text)


_decode = msgspec.json.Decoder(float_hook=_float).decode
# Nearly all JSON is shallow, and a decoder that goes no deeper spares us measuring it.
_decode_shallow = msgspec.json.Decoder(_nested_at_most(5)).decode
_encode = msgspec.json.Encoder().encode
_UNREADABLE = (msgspec.MsgspecError, UnicodeDecodeError)
_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{},"'))
_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_LONG_NUMBER = b"0" * 200
_PIECE = re.compile(
    r"(?:[^\\]{1,256}|\\ud[89ab]..\\ud[c-f]..|\\u[0-9a-f]{4}|\\.?){1,1024}",
    re.IGNORECASE | re.DOTALL,
)
_LONE_SURROGATE = re.compile(
    r"\\\\|\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}|(\\ud[89a-f][0-9a-f]{2})", re.IGNORECASE
)


def as_json(value: object) -> str:
    """Compact, as open properties travel and are stored."""
    return _encode(value).decode()


def parse(utf8: bytes, field: str = "", max_depth: int = MAX_DEPTH) -> Any:
    is_small = len(utf8) <= _SMALL_BYTES
    if is_small:
        try:
            return _decode_shallow(utf8)
        except _UNREADABLE:
            pass
    structure = _structure(utf8)
    if (nodes := len(structure) - structure.count(b"]")) > MAX_NODES:
        raise Refusal(pb.REASON_TOO_LARGE, f"the JSON holds over {MAX_NODES:,} values", field)
    if _nests_past(structure.replace(b",", b""), max_depth):
        raise Refusal(pb.REASON_TOO_DEEP, f"the JSON nests past {max_depth} levels", field)
    if not is_small and nodes > _MOST_NODES_IN_ONE_CALL:
        return _parse_leniently(utf8, field, _InterruptibleDecoder)
    # A whole number takes time by the square of its length, unless it is read leniently.
    if is_small or _LONG_NUMBER not in utf8.translate(_AS_ZEROS):
        with suppress(*_UNREADABLE):
            return _decode(utf8)
    return _parse_leniently(utf8, field, json.JSONDecoder)


def _structure(utf8: bytes) -> bytes:
    """The brackets and commas outside strings, which measure JSON before any parser builds it."""
    if b"\\" in utf8:
        utf8 = utf8.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = utf8.translate(_AS_BRACKETS, _NOT_STRUCTURE).replace(b'""', b"")
    outside, quotes = [], 0
    for start in range(0, len(marks), _SMALL_BYTES):  # in pieces, since a split takes much memory
        parts = marks[start : start + _SMALL_BYTES].split(b'"')
        outside.append(b"".join(parts[quotes % 2 :: 2]))
        quotes += len(parts) - 1
    return b"".join(outside)


def _nests_past(brackets: bytes, max_depth: int) -> bool:
    if brackets.count(b"[") <= max_depth:
        return False
    for _ in range(max_depth):
        if b"[]" not in brackets:
            break
        brackets = brackets.replace(b"[]", b"")  # peels off the innermost level
    return b"[]" in brackets or brackets.count(b"[") > max_depth


def _without_lone_surrogates(text: str) -> Iterator[str]:
    """In pieces, each of which ends between two escapes."""
    start = 0
    while start < len(text):
        piece = _PIECE.match(text, start)[0]  # type: ignore[index]
        yield _LONE_SURROGATE.sub(lambda m: "\ufffd" if m[1] else m[0], piece)
        start += len(piece)


class _InterruptibleDecoder(json.JSONDecoder):
    """The standard library's parser in Python, during which other threads get their turn."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.object_pairs_hook = lambda pairs: {key: value for key, value in pairs}  # noqa: C416
        self.scan_once = json.scanner.py_make_scanner(self)  # type: ignore[attr-defined]


def _parse_leniently(utf8: bytes, field: str, decoder: type[json.JSONDecoder]) -> Any:
    """The slow way, for lone surrogates, NaN and huge numbers; and for a precise error."""
    try:
        text = "".join(_without_lone_surrogates(utf8.decode()))
        return json.loads(
            text,
            cls=decoder,
            parse_float=_float,
            parse_int=lambda n: int(n) if len(n) < 40 else math.inf,
        )
    except UnicodeDecodeError as error:
        message = f"byte {error.start} is not valid UTF-8; send UTF-8 or declare the charset"
        raise Refusal(pb.REASON_UNDECODABLE_BODY, message, field) from None
    except json.JSONDecodeError as error:
        message = f"not JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        raise Refusal(pb.REASON_MALFORMED_JSON, message, field) from None
