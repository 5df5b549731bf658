"""The admin listener's routes."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from tallygate_server.common import http, rpc, tls
from tallygate_server.common.refusal import Refusal
from tallygate_server.dashboard import api, metrics
from tallygate_server.dashboard.client import CORES
from tallygate_server.settings import Settings


def make_app(settings: Settings, cores: rpc.Cores) -> web.Application:
    app = web.Application(middlewares=[_explain_refusals])
    app[CORES] = cores
    app.router.add_get("/metrics", metrics.metrics)
    app.router.add_get("/api/reports", api.list_reports)
    app.router.add_get("/api/reports/{name}", api.run_report)
    return app


@asynccontextmanager
async def running_dashboard(
    settings: Settings, cores: rpc.Cores, listener: socket.socket
) -> AsyncIterator[None]:
    runner = web.AppRunner(make_app(settings, cores))
    await runner.setup()
    assert runner.server is not None
    try:
        async with http.serving(runner.server, listener, tls.listener_context(settings)):
            yield
    finally:
        await runner.cleanup()


@web.middleware
async def _explain_refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refusal as refusal:
        return http.refusal_response(refusal)
