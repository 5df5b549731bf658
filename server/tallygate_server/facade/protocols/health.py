"""`GET /v1/health`: whether a record sent now would be kept, and whether at once."""

from collections.abc import Sequence

import grpc
from aiohttp import web
from grpc_health.v1 import health_pb2

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.forwarding.link import Link, Stubs
from tallygate_server.facade.forwarding.merger import Merger
from tallygate_server.facade.requests.exchange import Exchange, Route, without_body
from tallygate_server.refusal import Refusal
from tallygate_server.transport import rpc
from tallygate_server.transport.http import json_response


def routes(link: Link) -> list[Route]:
    checks = Merger("health", link, _ask)

    async def health(_: Exchange) -> web.Response:
        (status,) = await checks.submit([None], 0)
        return json_response({"status": status})

    return [Route("GET", "/v1/health", health, refuse=without_body)]


async def _ask(core: Stubs, askers: list[None], timeout: float) -> Sequence[str]:
    async def is_serving(service: str) -> bool:
        request = health_pb2.HealthCheckRequest(service=service)
        response = await core.health.Check(request, timeout=timeout)
        return bool(response.status == response.SERVING)

    if not await is_serving(""):
        raise Refusal(pb.REASON_UNAVAILABLE, "neither the database nor the spool takes records")
    try:
        is_spooling = not await is_serving(rpc.IMMEDIATE_INGEST)
    except grpc.aio.AioRpcError as error:
        if error.code() is not grpc.StatusCode.NOT_FOUND:
            raise
        is_spooling = False  # a core of the release before the spool
    return ["degraded" if is_spooling else "ok"] * len(askers)
