"""Reads an ExportLogsServiceRequest in protobuf, a record at a time.

Parsed whole, 10 MiB of empty messages would take hundreds of megabytes, in one call that
nothing can interrupt. So the three outer levels are walked here, and only resources and records
are parsed. A record that cannot be parsed then costs no other.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, KeyValue
from opentelemetry.proto.logs.v1.logs_pb2 import LogRecord, ResourceLogs, ScopeLogs
from opentelemetry.proto.resource.v1 import resource_pb2

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.formats import jsontext
from tallygate_server.formats.event_batches import Translation
from tallygate_server.formats.otlp import events
from tallygate_server.formats.otlp.events import Attributes, Record, Resource
from tallygate_server.refusal import Refusal

# Enough for 5,000 records that each have a resource and a scope of their own.
_MOST_WALKED_FIELDS = 50_000
_MOST_PARSED_BYTES = 1024 * 1024
_VARINT, _DELIMITED = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}  # by wire type
_SCALARS = ("string_value", "bool_value", "int_value", "double_value")


def translate(body: bytes, **batch_fields: Any) -> Translation:
    reader = _Reader()
    try:
        return events.translate(reader.entries(memoryview(body)), reader.record, **batch_fields)
    except DecodeError:
        message = "the body is not an OTLP ExportLogsServiceRequest in protobuf"
        raise Refusal(pb.REASON_UNDECODABLE_BODY, message) from None
    except _OverBudget as over:
        raise Refusal(pb.REASON_TOO_LARGE, str(over)) from None


class _OverBudget(Exception):
    """Unlike a Refusal that one record causes, this ends the whole request."""


class _Reader:
    def __init__(self) -> None:
        self._fields_left = _MOST_WALKED_FIELDS
        self._values_left = jsontext.MAX_NODES

    def entries(self, body: memoryview) -> Iterator[tuple[Resource, memoryview]]:
        for group in self._messages(body, ExportLogsServiceRequest.RESOURCE_LOGS_FIELD_NUMBER):
            parts = list(self._fields(group))
            own = (
                value for number, value, _ in parts if number == ResourceLogs.RESOURCE_FIELD_NUMBER
            )
            resource = self._resource(b"".join(own))
            for number, scope, _ in parts:
                if number == ResourceLogs.SCOPE_LOGS_FIELD_NUMBER:
                    for record in self._messages(scope, ScopeLogs.LOG_RECORDS_FIELD_NUMBER):
                        yield resource, record

    def record(self, encoded: memoryview) -> Record:
        parsed = as_it_arrived = bytes(encoded)
        try:
            if len(parsed) > _MOST_PARSED_BYTES:
                fields = self._fields(encoded)
                parsed = b"".join(
                    whole for number, _, whole in fields if number != LogRecord.BODY_FIELD_NUMBER
                )
            record = LogRecord.FromString(_within_limit(parsed, "a record without its body"))
        except DecodeError:
            raise Refusal(pb.REASON_UNDECODABLE_BODY, "a record is not valid protobuf") from None
        time = record.time_unix_nano or record.observed_time_unix_nano
        return Record(record.event_name, time, self._attributes(record.attributes), as_it_arrived)

    def _resource(self, encoded: bytes) -> Resource:
        pairs = resource_pb2.Resource.FromString(_within_limit(encoded, "a resource")).attributes
        self._spend_values(len(pairs))
        kept = [pair for pair in pairs if pair.key in events.RESOURCE_KEYS]
        return Resource.of(self._attributes(kept), encoded)

    def _attributes(self, pairs: Sequence[KeyValue]) -> Attributes:
        self._spend_values(len(pairs))
        return {pair.key: self._value(pair.value) for pair in pairs}

    def _value(self, value: AnyValue) -> Any:
        """Bytes cannot be scrubbed, and count as no value."""
        kind = value.WhichOneof("value")
        if kind in _SCALARS:
            return getattr(value, kind)
        if kind == "array_value":
            self._spend_values(len(value.array_value.values))
            return [self._value(item) for item in value.array_value.values]
        return self._attributes(value.kvlist_value.values) if kind == "kvlist_value" else None

    def _spend_values(self, count: int) -> None:
        self._values_left -= count
        if self._values_left < 0:
            raise _OverBudget(f"the body holds over {jsontext.MAX_NODES:,} values")

    def _messages(self, message: memoryview, wanted: int) -> Iterator[memoryview]:
        return (value for number, value, _ in self._fields(message) if number == wanted)

    def _fields(self, message: memoryview) -> Iterator[tuple[int, memoryview, memoryview]]:
        """Each field's number, the message or text in it if any, and all of its bytes."""
        end = 0
        while (start := end) < len(message):
            self._fields_left -= 1
            if self._fields_left < 0:
                raise _OverBudget(f"the body holds over {_MOST_WALKED_FIELDS:,} groups and records")
            tag, end = _varint(message, start)
            number, wire_type, length = tag >> 3, tag & 7, 0
            if wire_type == _DELIMITED:
                length, end = _varint(message, end)
                end += length
            elif wire_type == _VARINT:
                _, end = _varint(message, end)
            elif wire_type in _FIXED_BYTES:
                end += _FIXED_BYTES[wire_type]
            else:
                raise DecodeError
            if not number or end > len(message):
                raise DecodeError
            yield number, message[end - length : end], message[start:end]


def _varint(data: memoryview, start: int) -> tuple[int, int]:
    """The number that begins at `start`, and where it ends."""
    value = 0
    for count, byte in enumerate(data[start : start + 10]):
        value |= (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            return value, start + count + 1
    raise DecodeError


def _within_limit(encoded: bytes, what: str) -> bytes:
    if len(encoded) > _MOST_PARSED_BYTES:
        raise Refusal(pb.REASON_TOO_LARGE, f"{what} is over {_MOST_PARSED_BYTES:,} bytes")
    return encoded
