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
from tallygate_server.facade.requests.clients import Clients, RateLimiter
from tallygate_server.facade.requests.exchange import Exchange, RefusedByCore, Route
from tallygate_server.facade.requests.large_bodies import LargeBodies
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
        self._routes = {route.path: route for route in routes}
        self._clients = clients
        self._request_limiter = request_limiter
        self._byte_limiter = byte_limiter
        self._refusals = refusals
        self._uploads = Uploads()
        self._large_bodies = LargeBodies()

    async def __call__(self, request: web.BaseRequest) -> web.Response:
        started = time.perf_counter()
        route = self._routes.get(request.raw_path) or self._routes.get(_tidy(request.path))
        path = route.path if route else NO_ROUTE
        client, from_trusted_proxy = self._clients.identify(request)
        exchange = Exchange(
            request,
            new_request_id(),
            from_trusted_proxy,
            route.limit_bytes if route else 0,
            client,
            self._byte_limiter,
            self._large_bodies,
        )
        outcome, field, level, fault = "ok", "", logging.DEBUG, None
        try:
            if client is not None:
                self._request_limiter.admit(client)
            if route is None:
                raise Refusal(pb.REASON_NOT_FOUND, f"the routes are {', '.join(self._routes)}")
            if route.method != ("GET" if request.method == "HEAD" else request.method):
                raise Refusal(pb.REASON_METHOD_NOT_ALLOWED, f"{path} takes {route.method}")
            if route.limit_bytes:
                exchange.wire = await self._uploads.read(request, route.limit_bytes)
            response = await route.handle(exchange)
        except Exception as error:
            if isinstance(error, Refusal):
                refusal, level = error, logging.INFO
            else:
                refusal = Refusal(pb.REASON_INTERNAL, "the facade failed; its log says where")
                level, fault = logging.ERROR, error
            outcome, field = refusal.name, refusal.field
            response = self._refuse(refusal, route, exchange)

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

    def _refuse(self, refusal: Refusal, route: Route | None, exchange: Exchange) -> web.Response:
        if not isinstance(refusal, RefusedByCore):
            self._refusals.add(route.path if route else NO_ROUTE, refusal, exchange.client_version)
        response = refusal_response(refusal, with_body=not route or route.error_bodies)
        if route and refusal.reason == pb.REASON_METHOD_NOT_ALLOWED:
            response.headers["Allow"] = route.method
        if not exchange.request.content.is_eof():
            response.force_close()  # the rest of the body will not be read
        refusal.__traceback__ = None  # a cycle, which would keep the body until a full collection
        return response


def _tidy(path: str) -> str:
    """`//v1/install` and `/collect/` are served in place: clients take a redirect for success."""
    return "/" + "/".join(filter(None, path.split("/")))
