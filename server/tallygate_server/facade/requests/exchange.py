"""One request, as a route's handler sees it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.requests import decoding
from tallygate_server.refusal import Refusal


class RefusedByCore(Refusal):
    """The core has counted this one already."""


@dataclass(slots=True)
class Exchange:
    request: web.BaseRequest
    request_id: str
    from_trusted_proxy: bool
    limit_bytes: int
    wire: bytes = b""
    # Filled in as they become known.
    size_bytes: int = 0
    client_version: str = ""

    def document(self, shape: type[dict[str, Any] | list[Any]]) -> Any:
        utf8 = decoding.unpack(self.request, self.wire, self.limit_bytes)
        self.size_bytes = len(utf8)
        return decoding.parse(utf8, shape)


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
