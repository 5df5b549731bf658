"""OTLP over HTTP: `POST /v1/logs`, in protobuf or JSON. An answer has its request's encoding."""

from aiohttp import web
from google.protobuf import json_format
from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import Message

from tallygate_server.facade.forwarding.link import Link
from tallygate_server.facade.forwarding.refusal_counts import RefusalCounts
from tallygate_server.facade.protocols.app_events import Forwarder, batch_fields, retried_soon
from tallygate_server.facade.requests.exchange import Exchange, Handler, Route
from tallygate_server.formats.event_batches import LIMIT_BYTES, Translation
from tallygate_server.formats.otlp import events, from_json, from_protobuf
from tallygate_server.refusal import Refusal
from tallygate_server.transport import statuses
from tallygate_server.transport.http import refusal_response

_PROTOBUF = "application/x-protobuf"


def routes(link: Link, refusals: RefusalCounts) -> list[Route]:
    forwarder = Forwarder("otlp", link, refusals)

    async def logs(exchange: Exchange) -> web.Response:
        results = await forwarder.forward(exchange, await exchange.translate(_translate))
        return _with_body(web.Response(), events.response(results), exchange)

    def discarding(signal: str) -> Route:
        """An SDK that is told its endpoint sends these too, and may throw over a 404."""

        async def discard(exchange: Exchange) -> web.Response:
            refusals.add(f"/v1/{signal}", events.not_kept(signal))
            return _with_body(web.Response(), Empty(), exchange)

        return route(f"/v1/{signal}", discard)

    def route(path: str, handle: Handler) -> Route:
        return Route("POST", path, handle, LIMIT_BYTES, cross_origin=True, refuse=_refuse)

    return [route(forwarder.route, logs), discarding("traces"), discarding("metrics")]


def _translate(exchange: Exchange) -> Translation:
    request = batch_fields(exchange, exchange.request.headers.get("X-App-Key"))
    if _is_protobuf(exchange):
        translation = from_protobuf.translate(exchange.body, **request)
    else:
        translation = from_json.translate(exchange.document(dict), **request)
    # Events can be much larger than their records, and are queued and charged for what they are.
    exchange.size_bytes = max(exchange.size_bytes, translation.batch.ByteSize())
    return translation


def _refuse(refusal: Refusal, exchange: Exchange) -> web.Response:
    response = retried_soon(refusal_response(refusal, with_body=False))
    _, status, _ = statuses.explained(refusal, to_sdk=True)
    return _with_body(response, status, exchange)


def _with_body(response: web.Response, message: Message, exchange: Exchange) -> web.Response:
    if _is_protobuf(exchange):
        response.body, response.content_type = message.SerializeToString(), _PROTOBUF
    else:
        response.body = json_format.MessageToJson(message, indent=None).encode()
        response.content_type = "application/json"
    return response


def _is_protobuf(exchange: Exchange) -> bool:
    return "protobuf" in exchange.request.headers.get("Content-Type", "").lower()
