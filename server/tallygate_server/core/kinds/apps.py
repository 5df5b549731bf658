"""Apps' events. Native, PostHog and OTLP events are one envelope, and pass these rules."""

import re
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, repeat
from typing import Any, NamedTuple

from tallygate.v1 import ingest_pb2, report_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.events_pb2 import Event, EventBatch, EventSource
from tallygate_server.core.kinds.declaration import IdPlace, Policy, RecordKind, Verdict
from tallygate_server.core.privacy import Change, Changes
from tallygate_server.core.privacy.changes import OFF_ALLOWLIST
from tallygate_server.core.rules import fields
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.formats import event_batches, jsontext
from tallygate_server.formats.event_batches import MOST_EVENTS, ROUTES
from tallygate_server.formats.jsontext import as_json
from tallygate_server.refusal import Refusal
from tallygate_server.store import tables
from tallygate_server.store.tables import Row, row_keys

_LONGEST_NAME = 200
_MOST_PROPS_BYTES = 16 * 1024
_PROPS_DEPTH = jsontext.MAX_DEPTH - 3  # in JSON they lie in an event, an array and a batch
_DESCRIPTIONS = ("app_version", "os", "arch", "library")
# A class name or a code, which a message may follow as in `ValueError: cannot read x`.
_ERROR_TYPE = re.compile(r"\s*([\w$@-]+(?:(?:::|[.+#\\])[\w$@<>-]+)*)\s*(?:[:(<\[{\n]|$)")
# What PostHog's browser SDK adds without a `$`, besides `utm_*`: who, which page, and ad clicks.
_ADDED_BY_POSTHOG = frozenset(
    """token distinct_id title gad_source mc_cid gclid gclsrc dclid gbraid wbraid fbclid msclkid
    twclid li_fat_id igshid ttclid rdt_cid epik qclid sccid oppref bfcid irclid _kx
    ph_keyword""".split()  # noqa: SIM905
)
_PROTO_NAMES = {"installation_id": "source.installation_id", "props": "props_json"}

_UNKNOWN_APP = Refusal(pb.REASON_UNKNOWN_APP, "the app key is absent or unknown", "app_key")


class _Source(NamedTuple):
    columns: Row  # a whole row, so that no copy must grow
    changes: Changes


class AppRules:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def count(self, request: ingest_pb2.IngestEventsRequest) -> int:
        return sum(len(batch.events) or 1 for batch in request.batches)

    def judge(self, request: ingest_pb2.IngestEventsRequest, receipt: Receipt) -> Iterator[Verdict]:
        for batch in request.batches:
            if (app := self._policy.app_with_key(batch.app_key)) is None:
                yield from _each_refused(batch, _UNKNOWN_APP)
            elif len(batch.events) > MOST_EVENTS:
                yield from _each_refused(batch, event_batches.too_many_events())
            else:
                yield from map(_Batch(self._policy, app, batch, receipt).judge, batch.events)

    def respond(
        self,
        request: ingest_pb2.IngestEventsRequest,
        verdicts: list[Verdict],
        results: Sequence[pb.Result],
    ) -> ingest_pb2.IngestEventsResponse:
        response, upcoming = ingest_pb2.IngestEventsResponse(), iter(results)
        for batch in request.batches:
            own = list(islice(upcoming, len(batch.events)))
            response.results.add(events=own, rejection=self._of_whole_batch(batch, own))
        return response

    def _of_whole_batch(self, batch: EventBatch, results: list[pb.Result]) -> pb.Rejection | None:
        if not results:
            return None if self._policy.app_with_key(batch.app_key) else _UNKNOWN_APP.rejection()
        first = results[0].rejection
        return first if first.reason == _UNKNOWN_APP.reason or len(results) > MOST_EVENTS else None


class _Batch:
    """The rules for the events of one batch, which share an app and mostly a source."""

    def __init__(self, policy: Policy, app: str, batch: EventBatch, receipt: Receipt) -> None:
        self._privacy = policy.privacy
        self._keyed_hash = policy.keyed_hash
        self._admits_name = policy.admits_name
        self._app = app
        self._batch = batch
        self._receipt = receipt
        self._emitter = batch.WhichOneof("emitter")
        self._version = batch.source.app_version
        self._sources: dict[bytes, _Source] = {}
        self._digests: Counter[str] = Counter()

    def judge(self, event: Event) -> Verdict:
        changes: Changes = []
        try:
            row = self._row(event, changes)
        except Refusal as refusal:
            version = event.source.app_version or self._version
            proto_field = _PROTO_NAMES.get(refusal.field, refusal.field)
            return Verdict(refusal.at(proto_field), changes, version)
        return Verdict(row, changes, row["app_version"] or "")

    def _row(self, event: Event, changes: Changes) -> Row:
        name, is_error = event.name.strip(), event.HasField("error")
        if not name and self._emitter == "otlp":
            raise Refusal(pb.REASON_NOT_USAGE, "a log record without an event name is not kept")
        if not name:
            raise Refusal.missing("name")
        if self._emitter == "posthog" and name[0] == "$" and not is_error:
            message = "PostHog's own events are not kept"
            raise Refusal(pb.REASON_NOT_USAGE, message, "name", value=name[1:])
        source = self._source(event)
        changes += source.changes
        row = source.columns.copy()
        if event.HasField("time"):
            row["occurred_at"] = fields.client_time(event.time, "time", present=True)
            row["day"] = self._receipt.day_of(row["occurred_at"])
        props = _read_props(text) if (text := event.props_json) else {}
        if event_id := event.id:
            row["event_id"] = self._privacy.identifier(event_id, "id", changes)
        else:
            row["event_id"] = self._digest(event, row, props)
        if session_id := event.session_id:
            row["session_id"] = self._session(session_id, changes)
        if is_error:
            row["error"] = self._error_type(event.error.type, changes)
        if props:
            if self._emitter == "posthog":
                props = _without_posthogs(props)
            row["props"] = as_json(self._privacy.properties(props, "props", changes, commands=True))
        row["name"] = self._name(name, changes)  # last, so that a rejected event uses up no name
        return row

    def _source(self, event: Event) -> _Source:
        own = event.source.SerializeToString() if event.HasField("source") else b""
        if (source := self._sources.get(own)) is None:
            source = self._sources[own] = self._judge_source(event.source, self._batch.source)
        return source

    def _judge_source(self, own: EventSource, shared: EventSource) -> _Source:
        changes: Changes = []
        installation_id = own.installation_id or shared.installation_id
        if installation_id:
            installation_id = self._privacy.identifier(installation_id, "installation_id", changes)
        columns: Row = dict.fromkeys(row_keys(tables.app_events))
        for field in _DESCRIPTIONS:
            value = getattr(own, field) or getattr(shared, field)
            columns[field] = self._privacy.text(value, field, changes)
        columns["app"], columns["installation_id"] = self._app, installation_id
        columns["country"], columns["props"] = fields.country(self._batch.country), "{}"
        columns["received_at"] = columns["occurred_at"] = self._receipt.at
        columns["day"] = self._receipt.day
        return _Source(columns, changes)

    def _digest(self, event: Event, row: Row, props: dict[str, Any]) -> str:
        """Of the event before scrubbing. It is keyed, or it would confirm a guess at what went."""
        if event.HasField("time"):
            when = row["occurred_at"]
        else:
            when = self._batch.request_id[:128] or secrets.token_hex(16)
        source = [row[field] for field in ("app", "installation_id", *_DESCRIPTIONS)]
        error = event.error.type if event.HasField("error") else None
        parts = [when, event.name, event.session_id, error, source, props, event.fingerprint]
        digest = self._keyed_hash(as_json(parts))
        self._digests[digest] += 1
        return digest if (rank := self._digests[digest]) == 1 else f"{digest}-{rank}"

    def _session(self, session_id: str, changes: Changes) -> str | None:
        try:
            return self._privacy.identifier(session_id, "session_id", changes)
        except Refusal as refusal:  # no event is lost over its session
            changes.append(Change("session_id", refusal.name))
            return None

    def _error_type(self, sent: str, changes: Changes) -> str:
        named = _ERROR_TYPE.match(sent[:1000])
        if sent and (not named or named[1] != sent.strip()):
            changes.append(Change("error", "error_detail"))
        return (named and self._privacy.text(named[1], "error", changes)) or "unknown"

    def _name(self, sent: str, changes: Changes) -> str:
        name = self._privacy.text(sent, "name", changes, _LONGEST_NAME) or "unknown"
        if self._admits_name(self._receipt.day, self._app, name):
            return name
        changes.append(Change("name", OFF_ALLOWLIST, name))
        return "(other)"


def _each_refused(batch: EventBatch, refusal: Refusal) -> Iterator[Verdict]:
    return repeat(Verdict(refusal, [], batch.source.app_version), len(batch.events))


def _without_posthogs(props: dict[str, Any]) -> dict[str, Any]:
    keys = "".join(props)  # most events have none of them, which one search shows
    if "$" not in keys and "utm_" not in keys and _ADDED_BY_POSTHOG.isdisjoint(props):
        return props
    return {
        key: value
        for key, value in props.items()
        if key not in _ADDED_BY_POSTHOG and not key.startswith(("$", "utm_"))
    }


def _read_props(text: str) -> dict[str, Any]:
    """The limit is on compact JSON, so a text somewhat over it may still pass."""
    if len(text) <= 8 * _MOST_PROPS_BYTES:
        props = jsontext.parse(utf8 := text.encode(), "props", _PROPS_DEPTH)
        if type(props) is not dict:
            raise Refusal(pb.REASON_WRONG_TYPE, "props must be a JSON object", "props")
        if len(utf8) <= _MOST_PROPS_BYTES or len(as_json(props).encode()) <= _MOST_PROPS_BYTES:
            return props
    raise Refusal(pb.REASON_TOO_LARGE, f"props is over {_MOST_PROPS_BYTES:,} bytes", "props")


def _route_of(request: ingest_pb2.IngestEventsRequest) -> str:
    emitters = {batch.WhichOneof("emitter") or "native" for batch in request.batches}
    return ROUTES[emitters.pop() if len(emitters) == 1 else "native"]


def _absent_installation_as_null(record: Row) -> None:
    record["installation_id"] = record["installation_id"] or None


KINDS = (
    RecordKind(
        number=report_pb2.RECORD_KIND_EVENTS,
        table=tables.app_events,
        rpc="IngestEvents",
        route=ROUTES["native"],
        other_routes=(ROUTES["posthog"], ROUTES["otlp"], "/v1/traces", "/v1/metrics"),
        route_of=_route_of,
        scope="public",
        rules=AppRules,
        retention_setting="event_retention_days",
        ids=(IdPlace("installation_id", "installation_id"),),
        dated_by="occurred_at",
        constants={},
        reassemble=_absent_installation_as_null,
    ),
)
