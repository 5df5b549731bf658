"""The capture routes of PostHog's SDKs, with the app's key as the project key.

Success is exactly 200: several SDKs send a batch again after any other 2xx.
"""

import binascii
import re
from urllib.parse import unquote_to_bytes

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.forwarding.link import Link
from tallygate_server.facade.forwarding.refusal_counts import RefusalCounts
from tallygate_server.facade.protocols import posthog_events
from tallygate_server.facade.protocols.app_events import Forwarder, batch_fields, retried_soon
from tallygate_server.facade.requests.exchange import Exchange, Handler, Route
from tallygate_server.formats import event_batches
from tallygate_server.formats.event_batches import LIMIT_BYTES, Translation
from tallygate_server.refusal import Refusal, reason_name
from tallygate_server.transport.http import json_response, refusal_response

_CAPTURE_PATHS = ("/batch", "/e", "/capture", "/i/v0/e")
_VERDICT_PATHS = ("/i/v1/analytics/events", "/i/v1/ai/events")
_FLAG_PATHS = ("/flags", "/decide", "/array/*/config")
# It suits every SDK, and turns autocapture off.
_NO_FLAGS = {
    "flags": {},
    "featureFlags": {},
    "supportedCompression": ["gzip-js"],
    "hasFeatureFlags": False,
    "autocapture_opt_out": True,
}

_FORM_FIELD = re.compile(rb"(?:\w+=[^&]{0,200}&){0,20}data=([^&]*)")
_FORM_PIECE = re.compile(rb".{1,16384}[^%]{0,2}", re.DOTALL)  # which cuts no escape in two
_BASE64_OF_JSON = (b"ey", b"ew", b"e3", b"W3", b"W1", b"Ww", b"Wy")


def routes(link: Link, refusals: RefusalCounts) -> list[Route]:
    forwarder = Forwarder("posthog", link, refusals)

    async def capture(exchange: Exchange) -> web.Response:
        translation, _ = await exchange.translate(_translate)
        await forwarder.forward(exchange, translation)
        return json_response({"status": 1})

    async def capture_with_verdicts(exchange: Exchange) -> web.Response:
        translation, uuids = await exchange.translate(_translate)
        results = await forwarder.forward(exchange, translation)
        verdicts = {uuid: _verdict(each) for uuid, each in zip(uuids, results, strict=True) if uuid}
        return json_response({"results": verdicts})

    def route(methods: str, path: str, handle: Handler) -> Route:
        return Route(
            methods,
            path,
            handle,
            LIMIT_BYTES,
            counted_as=forwarder.route,
            cross_origin=True,
            sniffs_gzip=True,
            refuse=lambda refusal, _: retried_soon(refusal_response(refusal)),
        )

    return [
        *(route("POST", path, capture) for path in _CAPTURE_PATHS),
        *(route("POST", path, capture_with_verdicts) for path in _VERDICT_PATHS),
        *(route("GET, POST", path, _no_flags) for path in _FLAG_PATHS),
        route("GET", "/array/*/config.js", _empty_script),
    ]


async def _no_flags(_: Exchange) -> web.Response:
    return json_response(_NO_FLAGS)


async def _empty_script(_: Exchange) -> web.Response:
    """posthog-js asks for its config as a script first, and then as JSON."""
    return web.Response(content_type="text/javascript")


def _translate(exchange: Exchange) -> tuple[Translation, list[str | None]]:
    """With each entry's `uuid`."""
    exchange.body = _unwrapped(exchange.body)
    entries, key = posthog_events.entries_and_key(exchange.document(dict, list))
    scheme, _, bearer = exchange.request.headers.get("Authorization", "").partition(" ")
    request = batch_fields(exchange, key or (scheme.lower() == "bearer" and bearer))
    translation = event_batches.translate(entries, posthog_events.event, posthog={}, **request)
    return translation, [posthog_events.uuid_of(entry) for entry in entries]


def _unwrapped(body: bytes) -> bytes:
    """posthog-js may send its JSON in base64, and that as the form field `data`."""
    if form := _FORM_FIELD.match(body):
        pieces = _FORM_PIECE.finditer(form[1].replace(b"+", b" "))
        body = b"".join(unquote_to_bytes(piece[0]) for piece in pieces)
    if not body.startswith(_BASE64_OF_JSON):
        return body
    try:
        return binascii.a2b_base64(body.replace(b" ", b"+") + b"==")
    except binascii.Error:
        raise Refusal(pb.REASON_UNDECODABLE_BODY, "the body is not valid base64") from None


def _verdict(result: pb.Result) -> dict[str, str]:
    """The SDK reports a `drop` to its program, so what is dropped on purpose is `ok`."""
    if result.outcome != pb.OUTCOME_REJECTED:
        return {"result": "ok"}
    return {"result": "drop", "details": reason_name(result.rejection.reason)}
