"""Puts the facade together."""

import asyncio
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from aiohttp import web

from tallygate_server.facade.forwarding.link import Link
from tallygate_server.facade.forwarding.refusal_counts import RefusalCounts
from tallygate_server.facade.protocols import (
    analytics,
    axonflow,
    health,
    lowkey,
    native,
    otlp,
    posthog,
)
from tallygate_server.facade.protocols.sigv4 import Verifier
from tallygate_server.facade.requests.clients import Clients, RateLimiter
from tallygate_server.facade.requests.dispatch import NO_ROUTE, Dispatcher
from tallygate_server.settings import Settings
from tallygate_server.transport import connections, rpc


@asynccontextmanager
async def running_facade(
    settings: Settings, cores: rpc.Cores, listener: socket.socket
) -> AsyncIterator[None]:
    sys.setswitchinterval(0.001)  # how long the thread of large bodies may keep the loop waiting
    link = Link(settings, cores)
    refusals = RefusalCounts(link)
    verifier = Verifier(settings.bridge_keys, settings.bridge_region, settings.public_host)
    dispatcher = Dispatcher(
        [
            *axonflow.routes(link, verifier),
            *lowkey.routes(link),
            *health.routes(link),
            *analytics.routes(link, refusals),
            *native.routes(link, refusals),
            *posthog.routes(link, refusals),
            *otlp.routes(link, refusals),
        ],
        Clients(settings.trusted_proxies),
        RateLimiter(settings.rate_limit_per_sec, settings.rate_limit_burst),
        RateLimiter(
            settings.rate_limit_bytes_per_sec, settings.rate_limit_burst_bytes, "too much data"
        ),
        refusals,
    )
    reporting = asyncio.create_task(refusals.run())
    try:
        count = partial(refusals.add, NO_ROUTE)
        async with connections.serving(web.Server(dispatcher), listener, settings, count):
            yield
    finally:
        refusals.stop()
        await reporting
