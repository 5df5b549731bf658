"""What the three ways in for apps' events share: their kind of route, and the call to the core."""

from collections.abc import Sequence
from typing import Any

from aiohttp import web

from tallygate.v1 import ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.events_pb2 import EventBatch, EventBatchResult
from tallygate_server.facade.forwarding.link import Link, Stubs
from tallygate_server.facade.forwarding.merger import Merger
from tallygate_server.facade.forwarding.refusal_counts import RefusalCounts
from tallygate_server.facade.protocols.documents import Document, wrong_type
from tallygate_server.facade.requests.exchange import Exchange, RefusedByCore
from tallygate_server.formats.event_batches import ROUTES, Translation
from tallygate_server.refusal import Refusal
from tallygate_server.transport.statuses import LONGEST_SDK_WAIT_SEC

_LONGEST_KEY = 256


class Forwarder:
    """Each way in has its own, because the core counts a whole call under one route."""

    def __init__(self, emitter: str, link: Link, refusals: RefusalCounts) -> None:
        self.route = ROUTES[emitter]
        self._merger = Merger(emitter, link, _send)
        self._refusals = refusals

    async def forward(self, exchange: Exchange, translation: Translation) -> Sequence[pb.Result]:
        """A result for each entry. Even an empty batch is sent, to have its key checked."""
        batch = translation.batch
        (answer,) = await exchange.submit(self._merger, [batch], len(batch.events))
        # Only now: after a 503 they would come again.
        for refusal in translation.unreadable.values():
            self._refusals.add(self.route, refusal, batch.source.app_version)
        if answer.HasField("rejection"):
            # The core counts refused events, and so nothing of an empty batch.
            raise (RefusedByCore if batch.events else Refusal).from_rejection(answer.rejection)
        return translation.results(answer)


def batch_fields(exchange: Exchange, app_key: object) -> dict[str, Any]:
    """What an EventBatch takes from the request itself."""
    is_plain = type(app_key) is str and len(app_key) <= _LONGEST_KEY and app_key.isascii()
    return {
        "app_key": str(app_key).strip() if is_plain else "",
        "country": exchange.country(),
        "request_id": exchange.request_id,
    }


def id_in(document: Document, key: str) -> str | None:
    """An id may be written as a whole number."""
    if (value := document.get(key)) is None or type(value) is str:
        return value
    if type(value) is int:
        return str(value)
    raise wrong_type(key, str)


def retried_soon(response: web.Response) -> web.Response:
    """An SDK drops its batch over a 429, or over a long Retry-After."""
    if response.status in (429, 503):
        response.set_status(503)
        wait_sec = min(int(response.headers["Retry-After"]), LONGEST_SDK_WAIT_SEC)
        response.headers["Retry-After"] = str(wait_sec)
    return response


async def _send(
    core: Stubs, batches: list[EventBatch], timeout: float
) -> Sequence[EventBatchResult]:
    request = ingest_pb2.IngestEventsRequest(batches=batches)
    return (await core.ingest.IngestEvents(request, timeout=timeout, metadata=core.token)).results
