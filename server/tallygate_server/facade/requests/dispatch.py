"""The one path that every request takes: route, limit, read, handle, account."""

import logging
import time
from collections.abc import Iterable
from functools import cache

from aiohttp import web
from prometheus_client import Histogram

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server import logs
from tallygate_server.facade.forwarding.refusal_counts import RefusalCounts
from tallygate_server.facade.requests import cross_origin
from tallygate_server.facade.requests.clients import Clients, RateLimiter
from tallygate_server.facade.requests.exchange import Exchange, RefusedByCore, Route
from tallygate_server.facade.requests.large_bodies import LargeBodies
from tallygate_server.facade.requests.routing import Router
from tallygate_server.facade.requests.uploads import Uploads
from tallygate_server.refusal import Refusal
from tallygate_server.transport.http import refusal_response
from tallygate_server.transport.request_ids import new_request_id

NO_ROUTE = "other"

_REQUEST_SECONDS = Histogram(
    "tallygate_facade_request_seconds",
    "Duration of an HTTP request, by its outcome: ok, or the reason of its refusal",
    ["route", "outcome"],
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5),
)
_request_seconds = cache(_REQUEST_SECONDS.labels)


class Dispatcher:
    def __init__(
        self,
        routes: Iterable[Route],
        clients: Clients,
        request_limiter: RateLimiter,
        byte_limiter: RateLimiter,
        refusals: RefusalCounts,
    ) -> None:
        self._router = Router(routes)
        self._clients = clients
        self._request_limiter = request_limiter
        self._byte_limiter = byte_limiter
        self._refusals = refusals
        self._uploads = Uploads()
        self._large_bodies = LargeBodies()

    async def __call__(self, request: web.BaseRequest) -> web.Response:
        started = time.perf_counter()
        route = self._router.find(request)
        path = route.path if route else NO_ROUTE
        client, from_trusted_proxy = self._clients.identify(request)
        exchange = Exchange(
            request,
            new_request_id(),
            from_trusted_proxy,
            route,
            client,
            self._byte_limiter,
            self._large_bodies,
        )
        outcome, field, level, fault = "ok", "", logging.DEBUG, None
        try:
            if client is not None:
                self._request_limiter.admit(client)
            if route is None:
                raise self._router.not_found()
            response = await self._serve(route, exchange)
        except Exception as error:
            if isinstance(error, Refusal):
                refusal, level = error, logging.INFO
            else:
                refusal = Refusal(pb.REASON_INTERNAL, "the facade failed; its log says where")
                level, fault = logging.ERROR, error
            outcome, field = refusal.name, refusal.field
            response = self._refuse(refusal, route, exchange)

        if route and route.cross_origin:
            cross_origin.allow(request, response)
        response.headers["X-Request-Id"] = exchange.request_id
        _request_seconds(path, outcome).observe(time.perf_counter() - started)
        if logs.log.isEnabledFor(level):
            logs.event(
                level,
                "request",
                exc=fault,
                request_id=exchange.request_id,
                route=path,
                status=response.status,
                outcome=outcome,
                field=field,
            )
        return response

    async def _serve(self, route: Route, exchange: Exchange) -> web.Response:
        request = exchange.request
        if request.method == "OPTIONS" and route.cross_origin:
            return cross_origin.preflight(request, route.methods)
        if ("GET" if request.method == "HEAD" else request.method) not in route.methods.split(", "):
            raise Refusal(pb.REASON_METHOD_NOT_ALLOWED, f"{route.path} takes {route.methods}")
        if route.limit_bytes:
            exchange.wire = await self._uploads.read(request, route.limit_bytes)
        return await route.handle(exchange)

    def _refuse(self, refusal: Refusal, route: Route | None, exchange: Exchange) -> web.Response:
        if not isinstance(refusal, RefusedByCore):
            counted_as = (route.counted_as or route.path) if route else NO_ROUTE
            self._refusals.add(counted_as, refusal, exchange.client_version)
        own_form = route.refuse if route else None
        response = own_form(refusal, exchange) if own_form else refusal_response(refusal)
        if route and refusal.reason == pb.REASON_METHOD_NOT_ALLOWED:
            response.headers["Allow"] = route.methods
        if not exchange.request.content.is_eof():
            response.force_close()  # the rest of the body will not be read
        refusal.__traceback__ = None  # a cycle, which would keep the body until a full collection
        return response
