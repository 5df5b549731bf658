"""AxonFlow: `POST /v1/ping` and `POST /v1/ping/internal`."""

from collections.abc import Sequence
from typing import Any

from aiohttp import web

from tallygate.v1 import axonflow_pb2, ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.axonflow_pb2 import Ping
from tallygate.v1.ingest_pb2 import PingResult
from tallygate_server.facade.forwarding.link import Link, Stubs
from tallygate_server.facade.forwarding.merger import Merger
from tallygate_server.facade.protocols import documents
from tallygate_server.facade.protocols.documents import Document, typed, word
from tallygate_server.facade.protocols.sigv4 import Verifier
from tallygate_server.facade.requests.exchange import Exchange, Route, raise_if_rejected
from tallygate_server.refusal import Refusal
from tallygate_server.transport.http import json_response

_LIMIT_BYTES = 64 * 1024
_STREAMS = {
    "": axonflow_pb2.STREAM_UNSPECIFIED,
    "heartbeat": axonflow_pb2.STREAM_HEARTBEAT,
    "sandbox": axonflow_pb2.STREAM_SANDBOX,
}
_TEXT_FIELDS = (
    "sdk_version",
    "platform_version",
    "instance_id",
    "os",
    "arch",
    "runtime_version",
    "deployment_mode",
    "endpoint_type",
    "license_tier",
    "environment_class",
    "edition",
    "platform_deployment_mode",
)


def to_ping(document: Document, request_id: str) -> Ping:
    fields: dict[str, Any] = {key: typed(document, key, str) for key in _TEXT_FIELDS}
    features = [tag for tag in typed(document, "features", list) or () if tag is not None]
    if any(type(tag) is not str for tag in features):
        raise Refusal(pb.REASON_WRONG_TYPE, "features must hold strings", "features")
    emitter, stream = _emitter(document), word(document, "stream")
    if "synthetic" not in emitter:
        if stream not in _STREAMS:
            raise Refusal.off_allowlist("stream", stream, "heartbeat or sandbox")
        fields["stream"] = _STREAMS[stream]
    return Ping(request_id=request_id, features=features, **emitter, **fields)


def _emitter(document: Document) -> dict[str, Any]:
    """The class matrix, as far as it decides which shape of the oneof a ping has."""
    kind = word(document, "telemetry_type")
    if kind not in ("", "sdk", "plugin", "platform", "synthetic"):
        raise Refusal.off_allowlist("telemetry_type", kind, "sdk, plugin, platform or synthetic")
    if kind != "synthetic" and document.get("occurred_at") is not None:
        raise _forbidden("occurred_at", "occurred_at needs telemetry_type synthetic")
    if kind == "platform":
        if word(document, "sdk"):
            raise _forbidden("sdk", "a platform ping has a component and no sdk")
        return {kind: {"component": typed(document, "component", str)}}
    if word(document, "component"):
        raise _forbidden("component", "only a platform ping has a component")
    name = typed(document, "sdk", str)
    if kind == "synthetic":
        return {kind: {"occurred_at": documents.timestamp(document, "occurred_at")}}
    return {kind or "untyped": {"name": name}}


def _forbidden(field: str, message: str) -> Refusal:
    return Refusal(pb.REASON_FORBIDDEN_FIELD, message, field)


def routes(link: Link, verifier: Verifier) -> list[Route]:
    heartbeats = Merger("pings", link, _send_heartbeats)
    synthetic = Merger("synthetic", link, _send_synthetic)

    async def public(exchange: Exchange) -> web.Response:
        return await _deliver(heartbeats, exchange, exchange.request_id)

    async def internal(exchange: Exchange) -> web.Response:
        signature = verifier.verify(
            exchange.request, exchange.wire, from_trusted_proxy=exchange.from_trusted_proxy
        )
        # Keyed by half of the signature: a replay is a duplicate, and the row cannot be replayed.
        return await _deliver(synthetic, exchange, signature[:32])

    return [
        Route("POST", "/v1/ping", public, _LIMIT_BYTES),
        Route("POST", "/v1/ping/internal", internal, _LIMIT_BYTES),
    ]


async def _deliver(merger: Merger[Ping, PingResult], exchange: Exchange, key: str) -> web.Response:
    ping = await exchange.translate(lambda it: to_ping(_document(it), key))
    (answer,) = await exchange.submit(merger, [ping])
    raise_if_rejected(answer.result)
    # Exactly 200 with an object: Python SDKs 7.0 to 9.2 resend for ever after a 202 or a 204.
    reply = {"correlation_id": key}
    if answer.latest_version:
        reply["latest_version"] = answer.latest_version
    return json_response(reply)


def _document(exchange: Exchange) -> Document:
    document: Document = exchange.document(dict)
    version = document.get("sdk_version") or document.get("platform_version")
    exchange.client_version = documents.descriptive(version) or ""
    return document


async def _send_heartbeats(core: Stubs, pings: list[Ping], timeout: float) -> Sequence[PingResult]:
    request = ingest_pb2.IngestPingsRequest(pings=pings)
    return (await core.ingest.IngestPings(request, timeout=timeout, metadata=core.token)).results


async def _send_synthetic(core: Stubs, pings: list[Ping], timeout: float) -> Sequence[PingResult]:
    request = ingest_pb2.IngestSyntheticPingsRequest(pings=pings)
    response = await core.ingest.IngestSyntheticPings(request, timeout=timeout, metadata=core.token)
    return response.results
