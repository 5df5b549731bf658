"""Finds the route of a request."""

import re
from collections.abc import Iterable

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.requests.exchange import Route
from tallygate_server.refusal import Refusal


class Router:
    def __init__(self, routes: Iterable[Route]) -> None:
        self._routes = {route.path: route for route in routes}
        self._patterns = [
            (re.compile(re.escape(path).replace(r"\*", "[^/]+")), route)
            for path, route in self._routes.items()
            if "*" in path
        ]

    def find(self, request: web.BaseRequest) -> Route | None:
        if route := self._routes.get(request.raw_path):
            return route
        # `//v1/install` and `/collect/` are served in place: clients take a redirect for success.
        path = "/" + "/".join(filter(None, request.path.split("/")))
        matching = (route for pattern, route in self._patterns if pattern.fullmatch(path))
        return self._routes.get(path) or next(matching, None)

    def not_found(self) -> Refusal:
        return Refusal(pb.REASON_NOT_FOUND, f"the routes are {', '.join(self._routes)}")
