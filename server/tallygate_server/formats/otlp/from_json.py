"""Reads an ExportLogsServiceRequest in OTLP's JSON.

Protobuf's own JSON reader would not do: it takes hex trace ids for base64, and refuses a whole
request over one record.
"""

import re
from collections.abc import Iterator
from typing import Any, TypeVar

import msgspec

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.formats import event_batches
from tallygate_server.formats.event_batches import Translation
from tallygate_server.formats.otlp import events
from tallygate_server.formats.otlp.events import Attributes, Record, Resource
from tallygate_server.refusal import Refusal

T = TypeVar("T")

_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,20}")
_TYPE_NAMES: dict[type, str] = {str: "a string", list: "an array", dict: "an object"}

_encode = msgspec.json.Encoder().encode


def translate(document: dict[str, Any], **batch_fields: Any) -> Translation:
    return events.translate(_entries(document), _record, **batch_fields)


def _entries(document: dict[str, Any]) -> Iterator[tuple[Resource, object]]:
    groups = _member(document, "resourceLogs", list)
    if len(groups) > event_batches.MOST_EVENTS:
        raise event_batches.too_many_events()
    for group in groups:
        described = _member(group, "resource", dict)
        resource = Resource.of(_attributes(described, "attributes"), _encode(described))
        for scope in _member(group, "scopeLogs", list):
            for record in _member(scope, "logRecords", list):
                yield resource, record


def _record(record: Any) -> Record:
    name = _member(record, "eventName", str)
    time = _time(record, "timeUnixNano") or _time(record, "observedTimeUnixNano")
    return Record(name, time, _attributes(record, "attributes"), _encode(record))


def _time(record: dict[str, Any], key: str) -> int:
    nanoseconds = _whole_number(record.get(key) or 0)
    if nanoseconds is None or not 0 <= nanoseconds < 2**64:
        raise Refusal(pb.REASON_INVALID_TIME, f"{key} must be nanoseconds since 1970", key)
    return nanoseconds


def _attributes(holder: object, key: str) -> Attributes:
    pairs = _member(holder, key, list)
    return {_member(pair, "key", str): _value(pair.get("value")) for pair in pairs}


def _value(value: object) -> Any:
    """Bytes cannot be scrubbed, and count as no value. So does a value of the wrong type."""
    match value:
        case {"stringValue": str() as plain} | {"boolValue": bool() as plain}:
            return plain
        case {"intValue": number} if number is not None:
            return _whole_number(number)
        case {"doubleValue": number} if number is not None:
            try:
                return float(number)
            except (TypeError, ValueError, OverflowError):
                return None
        case {"arrayValue": {"values": list() as items}}:
            return [_value(item) for item in items]
        case {"arrayValue": dict()}:
            return []
        case {"kvlistValue": dict() as members}:
            return _attributes(members, "values")
    return None


def _whole_number(value: object) -> int | None:
    """64-bit numbers come as numbers or as strings."""
    if type(value) is int or (type(value) is str and _WHOLE_NUMBER.fullmatch(value)):
        return int(value)
    return int(value) if type(value) is float and value.is_integer() else None


def _member(holder: object, key: str, kind: type[T]) -> T:
    """An absent one is empty."""
    if type(holder) is not dict:
        raise Refusal(pb.REASON_WRONG_TYPE, f"{key} must be in an object", key)
    if (value := holder.get(key)) is None:
        return kind()
    if type(value) is not kind:
        raise Refusal(pb.REASON_WRONG_TYPE, f"{key} must be {_TYPE_NAMES[kind]}", key)
    return value
