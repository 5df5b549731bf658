"""Apps' own events: `POST /v1/events`. It answers as `/collect` does."""

from typing import Any

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.forwarding.link import Link
from tallygate_server.facade.forwarding.refusal_counts import RefusalCounts
from tallygate_server.facade.protocols import documents, verdicts
from tallygate_server.facade.protocols.app_events import Forwarder, batch_fields, id_in
from tallygate_server.facade.protocols.documents import Document, descriptive, typed
from tallygate_server.facade.requests.exchange import Exchange, Route
from tallygate_server.formats import event_batches
from tallygate_server.formats.event_batches import LIMIT_BYTES, EventFields, Translation
from tallygate_server.formats.jsontext import as_json
from tallygate_server.refusal import Refusal

_DESCRIPTIONS = ("app_version", "os", "arch", "library")
_SOURCE_KEYS = frozenset(("installation_id", *_DESCRIPTIONS))


def routes(link: Link, refusals: RefusalCounts) -> list[Route]:
    forwarder = Forwarder("native", link, refusals)

    async def events(exchange: Exchange) -> web.Response:
        results = await forwarder.forward(exchange, await exchange.translate(_translate))
        return verdicts.response(enumerate(results))

    return [Route("POST", forwarder.route, events, LIMIT_BYTES, cross_origin=True)]


def _translate(exchange: Exchange) -> Translation:
    document = exchange.document(dict)
    exchange.client_version = descriptive(document.get("app_version")) or ""
    if (entries := typed(document, "events", list)) is None:
        raise Refusal.missing("events")
    request = batch_fields(exchange, exchange.request.headers.get("X-App-Key"))
    return event_batches.translate(entries, _event, native={}, source=_source(document), **request)


def _event(entry: object) -> EventFields:
    if type(entry) is not dict:
        raise Refusal(pb.REASON_WRONG_TYPE, "an event must be an object")
    props, session_id = typed(entry, "props", dict), entry.get("session_id")
    event: EventFields = {
        "id": id_in(entry, "id"),
        "name": typed(entry, "name", str),
        "time": documents.timestamp(entry, "time"),
        "session_id": str(session_id) if type(session_id) in (str, int) else None,
        "props_json": as_json(props) if props else None,
    }
    if error := entry.get("error"):
        event["error"] = {"type": descriptive(error) if error is not True else None}
    if not _SOURCE_KEYS.isdisjoint(entry):
        event["source"] = _source(entry)
    return event


def _source(document: Document) -> dict[str, Any]:
    source = {key: descriptive(document.get(key)) for key in _DESCRIPTIONS}
    return source | {"installation_id": id_in(document, "installation_id")}
