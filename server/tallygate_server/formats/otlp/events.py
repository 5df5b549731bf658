"""Makes events of OTLP log records, and an export's response of their results.

A record's body and trace ids are never read. Of its resource, only `RESOURCE_KEYS` are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceResponse

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.formats import event_batches
from tallygate_server.formats.event_batches import EventFields, Translation
from tallygate_server.refusal import Refusal

Entry = TypeVar("Entry")
Attributes = dict[str, Any]

# Never service.instance.id, which is new in each process.
_INSTALLATION_KEYS = ("app.installation.id", "installation.id", "user.id")
_LIBRARY_KEYS = ("telemetry.sdk.name", "telemetry.sdk.language", "telemetry.sdk.version")
_SOURCE_KEYS = {"app_version": "service.version", "os": "os.type", "arch": "host.arch"}
RESOURCE_KEYS = frozenset(
    (*_INSTALLATION_KEYS, *_LIBRARY_KEYS, *_SOURCE_KEYS.values(), "session.id")
)
# A resource's values are copied into each of its events. The core keeps far less of them.
_LONGEST_SHARED = 512
# With such copies, and with JSON's escapes, a small export could outgrow any call to the core.
_MOST_TRANSLATED_BYTES = 16 * 1024 * 1024

_encode = msgspec.json.Encoder().encode


class Resource(NamedTuple):
    attributes: dict[str, str]
    fingerprint: bytes
    size_bytes: int  # of the attributes

    @classmethod
    def of(cls, attributes: Attributes, as_it_arrived: bytes) -> "Resource":
        texts = {key: _text(attributes.get(key))[:_LONGEST_SHARED] for key in RESOURCE_KEYS}
        size_bytes = len("".join(texts.values()).encode())
        return cls(texts, event_batches.fingerprint(as_it_arrived), size_bytes)


class Record(NamedTuple):
    event_name: str
    time_unix_nano: int  # or the observed time where there is none, or else 0
    attributes: Attributes
    as_it_arrived: bytes


def translate(
    entries: Iterable[tuple[Resource, Entry]], read: Callable[[Entry], Record], **batch_fields: Any
) -> Translation:
    size_bytes = 0

    def measured(pair: tuple[Resource, Entry]) -> EventFields:
        nonlocal size_bytes
        event = _event(pair[0], read(pair[1]))
        size_bytes += pair[0].size_bytes + len(event.get("props_json", ""))
        return event

    def within_limit() -> Iterator[tuple[Resource, Entry]]:
        for pair in entries:
            yield pair
            if size_bytes > _MOST_TRANSLATED_BYTES:
                message = f"as events, the records are over {_MOST_TRANSLATED_BYTES:,} bytes"
                raise Refusal(pb.REASON_TOO_LARGE, message)

    return event_batches.translate(within_limit(), measured, otlp={}, **batch_fields)


def response(results: Sequence[pb.Result]) -> ExportLogsServiceResponse:
    """A dropped log line is not reported: exporters would log that, and send the log here."""
    answer = ExportLogsServiceResponse()
    if rejected := [each.rejection for each in results if each.outcome == pb.OUTCOME_REJECTED]:
        first = Refusal.from_rejection(rejected[0])
        answer.partial_success.rejected_log_records = len(rejected)
        answer.partial_success.error_message = f"{first.name}: {first.message}"
    return answer


def not_kept(signal: str) -> Refusal:
    return Refusal(pb.REASON_NOT_USAGE, f"{signal} are not kept")


def _event(resource: Resource, record: Record) -> EventFields:
    props = record.attributes

    def take(key: str) -> str:
        """What has a field of its own is no property."""
        return _text(props.pop(key, None)) or resource.attributes.get(key, "")

    # The attribute wins, because some programs put a source location in the field.
    name = take("event.name") or record.event_name
    source = {field: take(key) for field, key in _SOURCE_KEYS.items()}
    source["installation_id"] = next(filter(None, [take(key) for key in _INSTALLATION_KEYS]), "")
    sdk, language, version = map(take, _LIBRARY_KEYS)
    source["library"] = f"{'-'.join(filter(None, (sdk, language)))} {version}".strip()
    event: EventFields = {"name": name, "source": source}
    if not name:  # a log line, which the core only counts
        return event

    event["id"], event["session_id"] = take("log.record.uid"), take("session.id")
    if not event["id"]:
        event["fingerprint"] = event_batches.fingerprint(
            resource.fingerprint + record.as_it_arrived
        )
    if record.time_unix_nano:
        seconds, nanos = divmod(record.time_unix_nano, 10**9)
        event["time"] = {"seconds": seconds, "nanos": nanos}
    error_type, message, stack = map(
        take, ("exception.type", "exception.message", "exception.stacktrace")
    )
    if error_type or message or stack:
        event["error"] = {"type": error_type}
    event["props_json"] = _encode(props).decode() if props else ""
    return event


def _text(value: object) -> str:
    if type(value) is str:
        return value
    return str(value) if type(value) in (int, float) else ""
