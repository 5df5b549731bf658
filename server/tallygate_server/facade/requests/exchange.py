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
from tallygate_server.transport.http import refusal_response

T = TypeVar("T")

# What a row takes on disk beyond its share of the body: its key, index and envelope's columns.
_ROW_BYTES = 1000
_COUNTRY_HEADERS = ("CloudFront-Viewer-Country", "CF-IPCountry")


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
    route: "Route | None"
    client: bytes | None  # None is not limited
    byte_limiter: RateLimiter
    large_bodies: LargeBodies
    wire: bytes = b""
    # Filled in as they become known.
    body: bytes = b""  # inflated, and there only while a translator runs
    size_bytes: int = 0
    charged_bytes: int = 0
    client_version: str = ""

    @property
    def limit_bytes(self) -> int:
        return self.route.limit_bytes if self.route else 0

    def country(self) -> str:
        """As a trusted proxy names it, or empty."""
        if self.from_trusted_proxy:
            for name in _COUNTRY_HEADERS:
                if (value := self.request.headers.get(name, "")) and len(value) == 2:
                    return value if value.isascii() else ""
        return ""

    async def translate(self, translator: Callable[["Exchange"], T]) -> T:
        """Inflate the body, and let `translator` make messages of `body` or `document()`.

        It may run in a thread, so it must touch nothing that other requests change.
        """
        try:
            if (small := self._inflate_if_small()) is not None:
                self._admit(small)
                return translator(self)
            async with self.large_bodies.turn(self.client, len(self.wire)) as thread:
                run = asyncio.get_running_loop().run_in_executor
                self._admit(await run(thread, self._inflate, self.limit_bytes))
                return await run(thread, translator, self)
        finally:
            self.body = self.wire = b""

    def document(self, *shapes: type[dict[str, Any] | list[Any]]) -> Any:
        """The body as JSON, for a translator."""
        utf8 = decoding.to_utf8(self.request, self.body)
        self.size_bytes = len(utf8)
        return decoding.parse(utf8, *shapes)

    def submit(
        self, merger: Merger[Item, Answer], items: Sequence[Item], rows: int = 0
    ) -> Awaitable[Sequence[Answer]]:
        """Send items to the core. `rows` is how many records they hold, if more than one each."""
        rows = rows or len(items)
        answers = merger.submit(items, self.size_bytes, rows)
        if self.client is not None:
            grown = max(0, self.size_bytes - self.charged_bytes)  # in translation
            self.byte_limiter.charge(self.client, grown + rows * _ROW_BYTES)
        return answers

    def _inflate(self, limit: int) -> bytes:
        sniffs_gzip = self.route is not None and self.route.sniffs_gzip
        return decoding.unpack(self.request, self.wire, limit, sniffs_gzip=sniffs_gzip)

    def _inflate_if_small(self) -> bytes | None:
        if len(self.wire) > LARGE_BYTES:
            return None
        try:
            return self._inflate(min(self.limit_bytes, LARGE_BYTES))
        except Refusal as refusal:
            if refusal.reason != pb.REASON_TOO_LARGE or self.limit_bytes <= LARGE_BYTES:
                raise
            return None

    def _admit(self, body: bytes) -> None:
        if self.client is not None:
            self.byte_limiter.admit(self.client, len(body))
        self.body = body
        self.size_bytes = self.charged_bytes = len(body)


Handler = Callable[[Exchange], Awaitable[web.Response]]


@dataclass(frozen=True)
class Route:
    methods: str  # as in an Allow header: "GET, POST"
    path: str  # in which * stands for any one segment
    handle: Handler
    limit_bytes: int = 0
    # Makes the answer to a refusal, for a protocol that has a form of its own.
    refuse: Callable[[Refusal, Exchange], web.Response] | None = None
    # The route that its refusals are counted under, where several paths are one way in.
    counted_as: str = ""
    cross_origin: bool = False  # whether pages of any origin may call it
    sniffs_gzip: bool = False  # whether gzip is known by its first bytes, whatever the headers say


def without_body(refusal: Refusal, _: Exchange) -> web.Response:
    return refusal_response(refusal, with_body=False)


def raise_if_rejected(result: pb.Result) -> None:
    if result.outcome == pb.OUTCOME_REJECTED:
        raise RefusedByCore.from_rejection(result.rejection)
