"""Lowkey: `POST /v1/install`, `POST /v1/ingest` and `GET /v1/config`."""

from collections.abc import Sequence
from typing import Any

from aiohttp import web

from tallygate.v1 import ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.lowkey_pb2 import InstallBeacon, InstallEvent, InstallEventBatch, RemoteConfig
from tallygate_server.facade.forwarding.link import Link, Stubs
from tallygate_server.facade.forwarding.merger import Merger
from tallygate_server.facade.protocols import documents
from tallygate_server.facade.protocols.documents import Document, descriptive, typed
from tallygate_server.facade.requests.exchange import (
    Exchange,
    Route,
    raise_if_rejected,
    without_body,
)
from tallygate_server.formats.jsontext import as_json
from tallygate_server.refusal import Refusal
from tallygate_server.transport.http import json_response

_LIMIT_BYTES = 256 * 1024
# One past the limit is enough for the core to refuse the batch.
_MOST_EVENTS_READ = 501
_AGENT_FIELDS = ("version", "channel", "os", "arch", "os_version")


def to_beacon(document: Document, country: str) -> InstallBeacon:
    documents.require_schema(document, "schema", "lowkey.install.v1")
    outcome: dict[str, Any]
    match name := documents.word(document, "outcome"):
        case "started" | "completed":
            outcome = {name: {}}
        case "failed":
            keys = ("failure_step", "failure_class")
            outcome = {name: {key: descriptive(document.get(key)) for key in keys}}
        case _:
            raise Refusal.off_allowlist("outcome", name, "started, completed or failed")
    return InstallBeacon(
        run=_run(document, country),
        install_method=typed(document, "install_method", str),
        duration_ms=_duration(document),
        **outcome,
    )


def to_batch(document: Document, country: str) -> InstallEventBatch:
    documents.require_schema(document, "schema", "lowkey.telemetry.v1")
    entries = typed(document, "events", list) or []
    return InstallEventBatch(
        run=_run(document, country),
        session_id=typed(document, "session_id", str) or "",
        events=map(_event, entries[:_MOST_EVENTS_READ]),
    )


def _run(document: Document, country: str) -> Any:
    agent = typed(document, "agent", dict)
    return {
        "install_id": typed(document, "install_id", str),
        "machine_id": typed(document, "machine_id", str),
        "sent_at": documents.timestamp(document, "sent_at"),
        "agent": agent and {key: typed(agent, key, str, "agent.") for key in _AGENT_FIELDS},
        "is_test": typed(document, "is_test", bool),
        "country": country,
    }


def _duration(document: Document) -> int | None:
    value = document.get("duration_ms")
    if (type(value) is int or type(value) is float) and not -(2**63) <= value < 2**63:
        raise Refusal(pb.REASON_INVALID_VALUE, "duration_ms is past 64 bits", "duration_ms")
    if type(value) is float and value.is_integer():
        return int(value)
    return typed(document, "duration_ms", int)


def _event(entry: object) -> InstallEvent:
    try:
        if type(entry) is not dict:
            raise Refusal(pb.REASON_WRONG_TYPE, "an event must be an object", "events")
        props = entry.get("props")
        return InstallEvent(
            t=documents.timestamp(entry, "t", "events."),  # type: ignore[arg-type]
            name=typed(entry, "name", str, "events.") or "",
            props_json=as_json(props) if type(props) is dict else "",
        )
    except Refusal as refusal:
        return InstallEvent(unreadable=refusal.rejection())


def routes(link: Link) -> list[Route]:
    beacons = Merger("installs", link, _send_beacons)
    batches = Merger("install-events", link, _send_batches)
    configs = Merger("config", link, _ask_config)

    async def install(exchange: Exchange) -> web.Response:
        beacon = await exchange.translate(lambda it: to_beacon(_envelope(it), it.country()))
        (result,) = await exchange.submit(beacons, [beacon])
        raise_if_rejected(result)
        return web.Response(status=204)

    async def ingest(exchange: Exchange) -> web.Response:
        batch = await exchange.translate(lambda it: to_batch(_envelope(it), it.country()))
        (result,) = await exchange.submit(batches, [batch], len(batch.events))
        raise_if_rejected(result)
        return web.Response(status=204)

    async def config(_: Exchange) -> web.Response:
        (current,) = await configs.submit([None], 0)
        fields = {field.name: getattr(current, field.name) for field in current.DESCRIPTOR.fields}
        response = json_response(fields | {"dropped_events": list(current.dropped_events)})
        response.headers["Cache-Control"] = "public, max-age=60"
        return response

    return [
        Route("POST", "/v1/install", install, _LIMIT_BYTES, refuse=without_body),
        Route("POST", "/v1/ingest", ingest, _LIMIT_BYTES, refuse=without_body),
        Route("GET", "/v1/config", config, refuse=without_body),
    ]


def _envelope(exchange: Exchange) -> Document:
    document: Document = exchange.document(dict)
    if type(agent := document.get("agent")) is dict:
        exchange.client_version = descriptive(agent.get("version")) or ""
    return document


async def _send_beacons(
    core: Stubs, beacons: list[InstallBeacon], timeout: float
) -> Sequence[pb.Result]:
    request = ingest_pb2.IngestInstallBeaconsRequest(beacons=beacons)
    response = await core.ingest.IngestInstallBeacons(request, timeout=timeout, metadata=core.token)
    return response.results


async def _send_batches(
    core: Stubs, batches: list[InstallEventBatch], timeout: float
) -> Sequence[pb.Result]:
    request = ingest_pb2.IngestInstallEventsRequest(batches=batches)
    response = await core.ingest.IngestInstallEvents(request, timeout=timeout, metadata=core.token)
    return [batch.result for batch in response.results]


async def _ask_config(core: Stubs, askers: list[None], timeout: float) -> Sequence[RemoteConfig]:
    response = await core.ingest.GetRemoteConfig(
        ingest_pb2.GetRemoteConfigRequest(), timeout=timeout
    )
    return [response.config] * len(askers)
