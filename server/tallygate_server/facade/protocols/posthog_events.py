"""Makes events of what PostHog's SDKs capture."""

import time
from typing import Any

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.protocols import documents
from tallygate_server.facade.protocols.app_events import id_in
from tallygate_server.facade.protocols.documents import Document, descriptive, typed
from tallygate_server.formats import event_batches
from tallygate_server.formats.event_batches import EventFields
from tallygate_server.formats.jsontext import as_json
from tallygate_server.refusal import Refusal

# Each field is the first of these properties that an event has.
_SOURCE_PROPERTIES = (
    ("app_version", ("app_version", "$app_version", "version")),
    ("os", ("$os", "os", "platform")),
    ("arch", ("arch",)),
)
_LONGEST_OFFSET_MS = 10 * 365 * 24 * 3600 * 1000


def entries_and_key(document: Document | list[Any]) -> tuple[list[Any], object]:
    """A body is a batch, a bare array or one event. Its key may be only in its events."""
    if isinstance(document, list):
        entries, key = document, None
    else:
        batch = typed(document, "batch", list)
        entries = [document] if batch is None else batch
        key = document.get("api_key") or document.get("token")
    if len(entries) > event_batches.MOST_EVENTS:
        raise event_batches.too_many_events()
    if key:
        return entries, key
    keys = set(filter(None, map(_key_of, entries)))
    if len(keys) > 1:
        raise Refusal(pb.REASON_INVALID_VALUE, "a request's events must have one key", "token")
    return entries, next(iter(keys), None)


def uuid_of(entry: object) -> str | None:
    uuid = entry.get("uuid") if type(entry) is dict else None
    return uuid if type(uuid) is str else None


def event(entry: object) -> EventFields:
    if type(entry) is not dict:
        raise Refusal(pb.REASON_WRONG_TYPE, "an event must be an object")
    if not (name := typed(entry, "event", str)):
        raise Refusal.missing("event")
    sent = typed(entry, "properties", dict) or {}
    # The core would drop these too, but a browser's 80 or a stack would count towards its limit.
    props = {key: value for key, value in sent.items() if key[:1] != "$"}
    source = _source(entry, sent, props)
    session_id = entry.get("session_id") or sent.get("$session_id")
    fields: EventFields = {
        "id": id_in(entry, "uuid"),
        "name": name,
        "time": documents.timestamp(entry, "timestamp") or _time_by_offset(entry),
        "session_id": session_id if type(session_id) is str else None,
        "source": source,
        "props_json": as_json(props) if props else None,
    }
    if not fields["id"]:
        fields["fingerprint"] = event_batches.fingerprint(as_json(entry).encode())
    if name == "$exception":
        fields["error"] = {"type": _error_type(sent)}
    return fields


def _source(entry: Document, sent: Document, props: Document) -> dict[str, str | None]:
    """A property that becomes a field is taken out of `props`."""
    source = {
        "installation_id": id_in(sent, "$device_id")
        or id_in(entry, "distinct_id")
        or id_in(sent, "distinct_id")
        or id_in(entry, "$distinct_id")  # as the Rust SDK writes it
    }
    for field, keys in _SOURCE_PROPERTIES:
        for key in keys:
            if value := sent.get(key):
                source[field] = value if type(value) is str else descriptive(value)
                props.pop(key, None)
                break
    if type(library := sent.get("$lib")) is str:
        version = sent.get("$lib_version")
        source["library"] = f"{library} {version}" if type(version) is str else library
    return source


def _time_by_offset(entry: Document) -> dict[str, int] | None:
    """Older browsers' SDKs say only how many milliseconds ago it happened."""
    offset = entry.get("offset")
    if not isinstance(offset, int | float) or not 0 <= offset <= _LONGEST_OFFSET_MS:
        return None
    seconds, milliseconds = divmod(int(time.time() * 1000 - offset), 1000)
    return {"seconds": seconds, "nanos": milliseconds * 1_000_000}


def _error_type(sent: Document) -> str | None:
    listed = sent.get("$exception_list")
    types = (
        (each.get("type") for each in listed if type(each) is dict) if type(listed) is list else ()
    )
    return descriptive(next(filter(None, types), sent.get("$exception_type")))


def _key_of(entry: object) -> str | None:
    match entry:
        case {"api_key": str() as key} | {"properties": {"token": str() as key}}:
            return key
    return None
