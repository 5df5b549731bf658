"""analytics.v2 events. No path, prompt, message or credential in them reaches a row."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from tallygate.v1 import ingest_pb2, report_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.analytics_pb2 import AnalyticsEvent, ErrorOccurred, FeatureUsed
from tallygate_server.core.kinds.declaration import IdPlace, Policy, RecordKind, Verdict, judge_each
from tallygate_server.core.privacy import Change, Changes
from tallygate_server.core.privacy.changes import note_removal
from tallygate_server.core.rules import fields
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.formats import jsontext
from tallygate_server.formats.jsontext import as_json
from tallygate_server.refusal import Refusal
from tallygate_server.store import tables
from tallygate_server.store.tables import Row, row_keys

_MOST_PROPERTY_BYTES = 16 * 1024
_PROPERTIES_DEPTH = jsontext.MAX_DEPTH - 2  # in JSON they lie in an event and an array
_SESSION_HASH = re.compile(r"[0-9a-fA-F]{24}")
_KINDS: dict[str, type[FeatureUsed | ErrorOccurred]] = {
    "feature_used": FeatureUsed,
    "error_occurred": ErrorOccurred,
}

# The properties that have a column of their own, and their names on the wire.
PROPERTY_COLUMNS = {
    field.name: field.json_name for kind in _KINDS.values() for field in kind.DESCRIPTOR.fields
}
_PROTO_NAMES = {
    "eventName": "kind",
    "properties": "extra_json",
    **{field.json_name: field.name for field in AnalyticsEvent.DESCRIPTOR.fields},
    **{on_the_wire: column for column, on_the_wire in PROPERTY_COLUMNS.items()},
}
_VOCABULARY_OF = {
    "module": "module",
    "owner_module": "module",
    "execution_kind": "execution_kind",
    "loop_stage": "loop_stage",
    "outcome": "outcome",
    "error_category": "error_category",
}
# An error's `code` and `toolName` are open properties on a feature_used, and get their columns too.
_PROMOTED = {"code": "code", "toolName": "tool_name"}
_TYPED_KEYS = frozenset(PROPERTY_COLUMNS.values()) - set(_PROMOTED)

# Clients repeat a few sets of typed properties, so verdicts on them are cached.
_CACHED_VERDICTS = 4096
_LONGEST_CACHED = 512


class _Typed(NamedTuple):
    columns: Row
    changes: Changes
    json_bytes: int


def client_version(event: AnalyticsEvent) -> str:
    return event.app_version


def _proto_field(event: AnalyticsEvent, field: str) -> str:
    name = _PROTO_NAMES.get(key := field.removeprefix("properties."), key)
    return name if key == field else f"{event.WhichOneof('kind')}.{name}"


class EventRules:
    def __init__(self, policy: Policy) -> None:
        vocabulary, self._privacy = policy.vocabulary, policy.privacy
        self._deployment_modes = vocabulary["analytics.deployment_mode"]
        self._lists = {
            column: vocabulary[f"analytics.{name}"] for column, name in _VOCABULARY_OF.items()
        }
        self._typed_cached = lru_cache(_CACHED_VERDICTS)(self._typed)

    def count(self, request: ingest_pb2.IngestAnalyticsEventsRequest) -> int:
        return len(request.events)

    def judge(
        self, request: ingest_pb2.IngestAnalyticsEventsRequest, receipt: Receipt
    ) -> Iterator[Verdict]:
        verdicts = judge_each(request.events, self.event, client_version, receipt, _proto_field)
        for position, verdict in enumerate(verdicts):
            if verdict.changes and verdict.changes[0].field == "eventId":
                verdict.former_key = {"event_id": request.events[position].event_id}
            yield verdict

    def respond(
        self, request: object, verdicts: list[Verdict], results: Sequence[pb.Result]
    ) -> ingest_pb2.IngestAnalyticsEventsResponse:
        return ingest_pb2.IngestAnalyticsEventsResponse(results=results)

    def event(self, event: AnalyticsEvent, receipt: Receipt, changes: Changes) -> Row:
        if (kind := event.WhichOneof("kind")) is None:
            raise Refusal.missing("eventName")
        identifier, text = self._privacy.identifier, self._privacy.text
        event_id = identifier(event.event_id, "eventId", changes)
        occurred_at = fields.client_time(
            event.occurred_at, "occurredAt", present=event.HasField("occurred_at")
        )
        encoded = getattr(event, kind).SerializeToString()
        typed = (self._typed_cached if len(encoded) <= _LONGEST_CACHED else self._typed)(
            kind, encoded
        )
        changes += typed.changes

        row = typed.columns.copy()
        row["event_id"] = event_id
        row["occurred_at"] = occurred_at
        row["installation_id"] = identifier(event.installation_id, "installationId", changes)
        row["instance_id"] = identifier(event.instance_id, "instanceId", changes)
        if _SESSION_HASH.fullmatch(session_id := event.session_id):
            row["session_id"] = session_id.lower()
        elif session_id:  # it may be the raw key, with a path in it
            changes.append(Change("sessionId", "not_a_hash"))
        row["deployment_mode"] = self._deployment_modes.bucket(
            event.deployment_mode, "deploymentMode", changes
        )
        row["commit_hash"] = text(event.commit_hash, "commitHash", changes)
        row["app_version"] = text(event.app_version, "appVersion", changes)
        row["platform"] = text(event.platform, "platform", changes)
        row["received_at"] = receipt.at
        row["day"] = receipt.day_of(occurred_at)

        extra = _read_extra(event.extra_json, typed.json_bytes)
        if extra:
            self._add_open_properties(row, extra, changes)
        return row

    def _add_open_properties(self, row: Row, extra: dict[str, Any], changes: Changes) -> None:
        if row["event_name"] == "error_occurred":  # which keeps only its classification
            for key in extra:
                if extra[key] is not None:
                    note_removal(changes, "properties", [key], "error_detail")
            return
        if not _TYPED_KEYS.isdisjoint(extra):  # a gRPC caller could slip these past their rules
            for key in sorted(_TYPED_KEYS.intersection(extra)):
                del extra[key]
                note_removal(changes, "properties", [key], "misplaced")
        kept = self._privacy.properties(extra, "properties", changes)
        for key, column in _PROMOTED.items():
            if type(kept.get(key)) is str:
                row[column] = self._privacy.text(kept.pop(key), f"properties.{key}", changes)
        row["properties"] = as_json(kept)

    def _typed(self, kind: str, encoded: bytes) -> _Typed:
        sent = {field.name: value for field, value in _KINDS[kind].FromString(encoded).ListFields()}
        columns: Row = dict.fromkeys(row_keys(tables.analytics_events))  # so no copy must grow
        columns |= {"event_name": kind, "properties": "{}"}
        changes: Changes = []
        for column, value in sent.items():
            field = f"properties.{PROPERTY_COLUMNS[column]}"
            if allowed := self._lists.get(column):
                columns[column] = allowed.bucket(value, field, changes)
            else:
                columns[column] = self._privacy.named_property(value, field, changes)
        for column in ("module", "loop_stage"):
            if columns[column] is None:
                raise Refusal.missing(f"properties.{PROPERTY_COLUMNS[column]}")
        on_the_wire = {PROPERTY_COLUMNS[column]: value for column, value in sent.items()}
        return _Typed(columns, changes, len(as_json(on_the_wire).encode()))


def _read_extra(text: str, typed_bytes: int) -> dict[str, Any]:
    if len(text) > 8 * _MOST_PROPERTY_BYTES:  # more than spaces and escapes explain: do not parse
        raise _too_large()
    extra = jsontext.parse(text.encode(), "properties", _PROPERTIES_DEPTH) if text else {}
    if type(extra) is not dict:
        raise Refusal(pb.REASON_WRONG_TYPE, "properties must be a JSON object", "properties")
    size = typed_bytes
    if extra and size + 4 * len(text) > _MOST_PROPERTY_BYTES:  # only then is it worth measuring
        size += len(as_json(extra).encode()) - 1  # two braces give way to one comma
    if size > _MOST_PROPERTY_BYTES:
        raise _too_large()
    return extra


def _too_large() -> Refusal:
    message = f"properties is over {_MOST_PROPERTY_BYTES:,} bytes"
    return Refusal(pb.REASON_TOO_LARGE, message, "properties")


def _rejoin_properties(record: Row) -> None:
    typed = {key: record[name] for name, key in PROPERTY_COLUMNS.items() if record[name]}
    record["properties"] = typed | record["properties"]


KINDS = (
    RecordKind(
        number=report_pb2.RECORD_KIND_ANALYTICS,
        table=tables.analytics_events,
        rpc="IngestAnalyticsEvents",
        route="/collect",
        scope="public",
        rules=EventRules,
        retention_setting="analytics_retention_days",
        ids=(IdPlace("installation_id", "installation_id"), IdPlace("instance_id", "instance_id")),
        dated_by="occurred_at",
        constants={"schema_version": "analytics.v2"},
        reassemble=_rejoin_properties,
    ),
)
