"""analytics.v2: `POST /collect`. The client drops a batch after four refusals, so any array
within the limits gets 200, and each event its own verdict."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

from aiohttp import web

from tallygate.v1 import ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.analytics_pb2 import ErrorOccurred, FeatureUsed
from tallygate_server.facade.forwarding.link import Link, Stubs
from tallygate_server.facade.forwarding.merger import Merger
from tallygate_server.facade.forwarding.refusal_counts import RefusalCounts
from tallygate_server.facade.protocols import documents, verdicts
from tallygate_server.facade.protocols.documents import descriptive, typed
from tallygate_server.facade.requests.exchange import Exchange, Route
from tallygate_server.formats.jsontext import as_json
from tallygate_server.refusal import Refusal

_PATH = "/collect"
_LIMIT_BYTES = 4 * 1024 * 1024
_MOST_EVENTS = 5000
# For each event name, the properties that have a field of their own.
_TYPED_PROPERTIES = {
    name: {field.json_name: field.name for field in kind.DESCRIPTOR.fields}
    for name, kind in (("feature_used", FeatureUsed), ("error_occurred", ErrorOccurred))
}

# An AnalyticsEvent's fields: one message made of many such is quicker than a message for each.
EventFields = dict[str, Any]
Batch = ingest_pb2.IngestAnalyticsEventsRequest


def event_fields(document: object) -> EventFields:
    if type(document) is not dict:
        raise Refusal(pb.REASON_WRONG_TYPE, "an event must be an object")
    documents.require_schema(document, "schemaVersion", "analytics.v2")
    name = documents.word(document, "eventName")
    if (field_of := _TYPED_PROPERTIES.get(name)) is None:
        raise Refusal.off_allowlist("eventName", name, "feature_used or error_occurred")
    own, extra = {}, {}
    for key, value in (typed(document, "properties", dict) or {}).items():
        if field := field_of.get(key):
            own[field] = value if type(value) is str else descriptive(value)
        else:
            extra[key] = value
    return {
        "event_id": typed(document, "eventId", str),
        "occurred_at": documents.timestamp(document, "occurredAt"),
        "installation_id": typed(document, "installationId", str),
        "instance_id": typed(document, "instanceId", str),
        "session_id": descriptive(document.get("sessionId")),
        "deployment_mode": descriptive(document.get("deploymentMode")),
        "commit_hash": descriptive(document.get("commitHash")),
        "app_version": descriptive(document.get("appVersion")),
        "platform": descriptive(document.get("platform")),
        "extra_json": as_json(extra) if extra else None,
        name: own,
    }


def routes(link: Link, refusals: RefusalCounts) -> list[Route]:
    merger = Merger("analytics", link, _send)

    async def collect(exchange: Exchange) -> web.Response:
        batch, indexes, unreadable = await exchange.translate(_translate)
        results: Sequence[pb.Result] = ()
        if indexes:
            (results,) = await exchange.submit(merger, [batch], len(indexes))
        answered = list(zip(indexes, results, strict=True))
        for index, refusal, version in unreadable:  # only now: after a 503 they would come again
            refusals.add(_PATH, refusal, version)
            answered.append((index, refusal.result()))
        return verdicts.response(answered)

    return [Route("POST", _PATH, collect, _LIMIT_BYTES)]


def _translate(exchange: Exchange) -> tuple[Batch, list[int], list[tuple[int, Refusal, str]]]:
    """The events with their indexes, and the entries that make none, with their versions."""
    entries = exchange.document(list)
    if len(entries) > _MOST_EVENTS:
        raise Refusal(pb.REASON_TOO_LARGE, f"a request holds {_MOST_EVENTS:,} events at most")
    events, indexes, unreadable = [], [], []
    for index, entry in enumerate(entries):
        try:
            events.append(event_fields(entry))
            indexes.append(index)
        except Refusal as refusal:
            version = descriptive(entry.get("appVersion")) if type(entry) is dict else None
            unreadable.append((index, refusal.with_traceback(None), version or ""))
    return Batch(events=events), indexes, unreadable  # type: ignore[arg-type]


async def _send(core: Stubs, batches: list[Batch], timeout: float) -> list[list[pb.Result]]:
    request = Batch()
    for batch in batches:
        request.MergeFrom(batch)
    response = await core.ingest.IngestAnalyticsEvents(
        request, timeout=timeout, metadata=core.token
    )
    results = iter(response.results)
    return [list(islice(results, len(batch.events))) for batch in batches]
