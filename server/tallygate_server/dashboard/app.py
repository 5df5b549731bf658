"""The admin listener's routes. Whatever goes wrong is a page for people, or JSON for programs."""

import logging
import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server import logs
from tallygate_server.dashboard import DEMO_MARKER, addresses, api, metrics, pages, sessions
from tallygate_server.dashboard.client import CORES
from tallygate_server.dashboard.drawing import rendering
from tallygate_server.dashboard.views import connect, figures, records, visit
from tallygate_server.refusal import Refusal
from tallygate_server.settings import Settings
from tallygate_server.transport import connections, http, rpc

_MOST_FORM_BYTES = 32 * 1024
_FOR_PROGRAMS = ("/api/", "/metrics")
_OWN_VIEWS = {"/live": records.live, "/timeline": records.timeline, "/connect": connect.connect}


def make_app(settings: Settings, cores: rpc.Cores) -> web.Application:
    app = web.Application(middlewares=[_guard], client_max_size=_MOST_FORM_BYTES)
    app[CORES] = cores
    app[visit.SETTINGS] = settings
    app[rendering.IS_DEMO] = os.path.exists(settings.data_path / DEMO_MARKER)  # noqa: PTH110 (never raises)
    app.add_routes(
        [
            *(web.get(path, _OWN_VIEWS.get(path, figures.figures)) for path in pages.PATHS),
            web.get("/login", sessions.follow_link),
            web.post("/login", sessions.submit_token),
            web.post("/logout", sessions.sign_out),
            web.get("/static/{name}", rendering.asset),
            web.get("/metrics", metrics.metrics),
            web.get("/api/reports", api.list_reports),
            web.get("/api/reports/{name}", api.run_report),
        ]
    )
    return app


@asynccontextmanager
async def running_dashboard(
    settings: Settings, app: web.Application, listener: socket.socket
) -> AsyncIterator[None]:
    runner = web.AppRunner(app)
    await runner.setup()
    assert runner.server is not None
    try:
        async with connections.serving(runner.server, listener, settings):
            yield
    finally:
        await runner.cleanup()


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        if not request.raw_path.isprintable():  # bytes that are not UTF-8 arrive as surrogates
            raise Refusal(pb.REASON_MALFORMED_HTTP, "the address holds bytes that are not text")
        response = await handler(request)
    except Exception as error:
        response = _explain(request, _as_refusal(error))
        if isinstance(error, web.HTTPMethodNotAllowed):
            response.headers["Allow"] = error.headers["Allow"]
    for name, value in rendering.SECURITY_HEADERS.items():
        response.headers.setdefault(name, value)
    return response


def _as_refusal(error: Exception) -> Refusal:
    match error:
        case Refusal():
            return error
        case web.HTTPNotFound():
            return Refusal(pb.REASON_NOT_FOUND, "there is nothing at this address")
        case web.HTTPMethodNotAllowed():
            allowed = " or ".join(sorted(error.allowed_methods))
            return Refusal(pb.REASON_METHOD_NOT_ALLOWED, f"this address takes {allowed}")
        case web.HTTPRequestEntityTooLarge():
            return Refusal(pb.REASON_TOO_LARGE, f"a form holds {_MOST_FORM_BYTES:,} bytes at most")
        case web.RequestPayloadError() | ConnectionError():
            return Refusal(pb.REASON_MALFORMED_HTTP, "the form did not arrive whole")
    logs.event(logging.ERROR, "request failed", exc=error)
    return Refusal(pb.REASON_INTERNAL, "the dashboard failed; its log says where")


def _explain(request: web.Request, refusal: Refusal) -> web.Response:
    in_browser = "text/html" in request.headers.get("Accept", "")
    if request.path.startswith(_FOR_PROGRAMS) and not in_browser:
        return http.refusal_response(refusal)
    if refusal.reason in sessions.NOT_ADMITTED:
        response = sessions.ask_to_sign_in(request, refusal)
    else:
        status, links = http.status_of(refusal), _ways_on(request, refusal)
        response = rendering.render(
            request, "problem.html", status, code=status, message=refusal.message, links=links
        )
    response.headers["X-Reject-Reason"] = refusal.name
    return response


def _ways_on(request: web.Request, refusal: Refusal) -> dict[str, str]:
    """Back is the same page without the visitor's choices, if there is such a page."""
    app = "" if refusal.reason == pb.REASON_NOT_FOUND else request.query.get("app", "")
    page = pages.of(app).get(request.path) or pages.of(app)["/"]
    return {
        "back": addresses.link(page.path, [("app", app)] if app else []),
        "back_to": page.title,
        "again": "." + request.raw_path,
    }
