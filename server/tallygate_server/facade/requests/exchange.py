"""One request, as a route's handler sees it."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.forwarding.merger import Answer, Item, Merger
from tallygate_server.facade.requests import decoding
from tallygate_server.facade.requests.clients import RateLimiter
from tallygate_server.facade.requests.large_bodies import LARGE_BYTES, LargeBodies
from tallygate_server.refusal import Refusal

T = TypeVar("T")

# What a row takes on disk beyond its share of the body: its key, index and envelope's columns.
_ROW_BYTES = 1000


class RefusedByCore(Refusal):
    """The core has counted this one already."""


@dataclass(slots=True)
class Exchange:
    """A handler that stores records calls `translate` and then `submit`.

    Between them they keep a large body from holding up other clients, and charge the client.
    """

    request: web.BaseRequest
    request_id: str
    from_trusted_proxy: bool
    limit_bytes: int
    client: bytes | None  # None is not limited
    byte_limiter: RateLimiter
    large_bodies: LargeBodies
    wire: bytes = b""
    # Filled in as they become known.
    body: bytes = b""  # inflated, and there only while a translator runs
    size_bytes: int = 0
    charged_bytes: int = 0
    client_version: str = ""

    async def translate(self, translator: Callable[["Exchange"], T]) -> T:
        """Inflate the body, and let `translator` make messages of `body` or `document()`.

        It may run in a thread, so it must touch nothing that other requests change.
        """
        try:
            if (small := self._inflate_if_small()) is not None:
                self._admit(small)
                return translator(self)
            async with self.large_bodies.turn(len(self.wire)) as thread:
                run = asyncio.get_running_loop().run_in_executor
                self._admit(
                    await run(thread, decoding.unpack, self.request, self.wire, self.limit_bytes)
                )
                return await run(thread, translator, self)
        finally:
            self.body = self.wire = b""

    def document(self, shape: type[dict[str, Any] | list[Any]]) -> Any:
        """The body as JSON, for a translator."""
        utf8 = decoding.to_utf8(self.request, self.body)
        self.size_bytes = len(utf8)
        return decoding.parse(utf8, shape)

    def submit(
        self, merger: Merger[Item, Answer], items: Sequence[Item], rows: int = 0
    ) -> Awaitable[Sequence[Answer]]:
        """Send items to the core. `rows` is how many records they hold, if more than one each."""
        rows = rows or len(items)
        answers = merger.submit(items, self.size_bytes, rows)
        if self.client is not None:
            grown = max(0, self.size_bytes - self.charged_bytes)  # on its way to UTF-8
            self.byte_limiter.charge(self.client, grown + rows * _ROW_BYTES)
        return answers

    def _inflate_if_small(self) -> bytes | None:
        if len(self.wire) > LARGE_BYTES:
            return None
        try:
            return decoding.unpack(self.request, self.wire, min(self.limit_bytes, LARGE_BYTES))
        except Refusal as refusal:
            if refusal.reason != pb.REASON_TOO_LARGE or self.limit_bytes <= LARGE_BYTES:
                raise
            return None

    def _admit(self, body: bytes) -> None:
        if self.client is not None:
            self.byte_limiter.admit(self.client, len(body))
        self.body = body
        self.size_bytes = self.charged_bytes = len(body)


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    handle: Callable[[Exchange], Awaitable[web.Response]]
    limit_bytes: int = 0
    error_bodies: bool = True


def raise_if_rejected(result: pb.Result) -> None:
    if result.outcome == pb.OUTCOME_REJECTED:
        raise RefusedByCore.from_rejection(result.rejection)
