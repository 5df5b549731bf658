"""Takes typed values out of parsed JSON. Null is the same as absent."""

import math
import re
from datetime import UTC, datetime
from typing import Any, TypeVar

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.formats.jsontext import as_json
from tallygate_server.refusal import Refusal

Document = dict[str, Any]
T = TypeVar("T")

_TYPE_NAMES = {
    str: "a string",
    bool: "true or false",
    int: "a whole number",
    list: "an array",
    dict: "an object",
}
_TIME = re.compile(
    r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::(?:(60)|\d\d)(?:[.,]\d+)?)?(?:Z| ?[+-]\d\d(?::?[0-5]\d)?)?",
    re.ASCII,
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def wrong_type(field: str, kind: type) -> Refusal:
    return Refusal(pb.REASON_WRONG_TYPE, f"{field} must be {_TYPE_NAMES[kind]}", field)


def typed(document: Document, key: str, kind: type[T], prefix: str = "") -> T | None:
    value = document.get(key)
    if value is None or type(value) is kind:
        return value
    raise wrong_type(prefix + key, kind)


def descriptive(value: object) -> str | None:
    """For a field that no record is lost over: a number is spelled out, a structure unknown."""
    if value is None or type(value) is str:
        return value
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return as_json(value)
    return "unknown"


def word(document: Document, key: str) -> str:
    """A value from a closed set, which matches whatever its case and surrounding spaces."""
    return (typed(document, key, str) or "").strip().lower()


def require_schema(document: Document, key: str, schema: str) -> None:
    if document.get(key) != schema and (named := word(document, key)) != schema:
        if not named:
            raise Refusal.missing(key)
        raise Refusal(pb.REASON_UNSUPPORTED_SCHEMA, f"{key} must be {schema}", key, value=named)


def timestamp(document: Document, key: str, prefix: str = "") -> dict[str, int] | None:
    """RFC 3339, with a space for the T and no zone (UTC) allowed, as a Timestamp's fields."""
    if (text := typed(document, key, str, prefix)) is None:
        return None
    try:
        if not (match := _TIME.fullmatch(text := text.strip().upper())):
            raise ValueError
        if match[1]:  # a leap second
            text = f"{text[:17]}59{text[19:]}"
        moment = datetime.fromisoformat(text)
    except ValueError:
        message = f"{prefix}{key} must be an RFC 3339 time, such as 2026-04-27T12:30:14Z"
        raise Refusal(pb.REASON_INVALID_TIME, message, prefix + key) from None
    since = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH
    return {"seconds": since.days * 86400 + since.seconds, "nanos": since.microseconds * 1000}
