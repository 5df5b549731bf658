"""Puts the facade together."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from aiohttp import web

from tallygate_server.common import connections, rpc, tls
from tallygate_server.facade import analytics, axonflow, lowkey
from tallygate_server.facade.clients import Clients, RateLimiter
from tallygate_server.facade.dispatch import NO_ROUTE, Dispatcher
from tallygate_server.facade.link import Link
from tallygate_server.facade.refusals import RefusalCounts
from tallygate_server.facade.sigv4 import Verifier
from tallygate_server.settings import Settings


@asynccontextmanager
async def running_facade(
    settings: Settings, cores: rpc.Cores, listener: socket.socket
) -> AsyncIterator[None]:
    link = Link(settings, cores)
    refusals = RefusalCounts(link)
    verifier = Verifier(settings.bridge_keys, settings.bridge_region, settings.public_host)
    dispatcher = Dispatcher(
        [*axonflow.routes(link, verifier), *lowkey.routes(link), *analytics.routes(link, refusals)],
        Clients(settings.trusted_proxies),
        RateLimiter(settings.rate_limit_per_sec, settings.rate_limit_burst),
        refusals,
    )
    reporting = asyncio.create_task(refusals.run())
    try:
        context, count = tls.listener_context(settings), partial(refusals.add, NO_ROUTE)
        async with connections.serving(web.Server(dispatcher), listener, context, count):
            yield
    finally:
        refusals.stop()
        await reporting
