"""Runs a core, a facade or the dashboard in this process, until it is told to stop."""

import asyncio
import contextlib
import gc
import os
import resource
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import TYPE_CHECKING

import msgspec
import prometheus_client
import uvloop

from tallygate_server import logs
from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings

if TYPE_CHECKING:
    from tallygate_server.transport.rpc import Cores

# What a process has to say once it serves.
News = dict[str, str]

_CONNECT_SEC = 5


@asynccontextmanager
async def core(settings: Settings, *, opens_gateway: bool = False) -> AsyncIterator[News]:
    """`opens_gateway` is for the first core under `serve`, whose facades have its settings."""
    from tallygate_server.core.server import running_core
    from tallygate_server.store.database import StoreUnavailable

    # The writer needs the GIL briefly, several times a commit. It must not wait 5 ms each time.
    sys.setswitchinterval(0.0005)
    os.umask(0o077)  # a new SQLite file is private, even in a folder that is not
    async with running_core(settings) as running:
        news = {"grpc": running.address, "database": running.database}
        if opens_gateway:
            if settings.tls_cert:
                await _try_tls(msgspec.structs.replace(settings, grpc=running.address))
            with contextlib.suppress(StoreUnavailable):  # a sign-in code needs the database
                news["code"] = await running.tokens.create_code()
        yield news


async def _try_tls(settings: Settings) -> None:
    """Or the gateway would seem to start, and then answer every request with 503."""
    import grpc

    from tallygate_server.transport.rpc import HEALTH_CHECK, Cores

    cores = Cores(settings)
    check: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = cores.pick().unary_unary(HEALTH_CHECK)
    try:
        await check(b"", timeout=_CONNECT_SEC, wait_for_ready=True)
    except grpc.RpcError:
        raise OperatorError(
            "the facade cannot reach the core by TLS: tls_ca and tls_server_name must fit"
            " tls_cert, and tls_client_ca needs a tls_client_cert that it vouches for"
        ) from None
    finally:
        await cores.close()


@asynccontextmanager
async def facade(
    settings: Settings, http: socket.socket, metric_line: socket.socket, *, renews_tls: bool
) -> AsyncIterator[News]:
    from tallygate_server.facade.server import running_facade
    from tallygate_server.transport import metric_lines

    if renews_tls:  # or a facade that works would give way to one that does not
        await _try_tls(settings)
    with metric_lines.answering(metric_line):
        async with _cores(settings) as cores, running_facade(settings, cores, http):
            yield {}


@asynccontextmanager
async def dashboard(
    settings: Settings, admin: socket.socket, *metric_lines: socket.socket, renews_tls: bool
) -> AsyncIterator[News]:
    """Pages, the read API and metrics. In a process of their own, they hold up no telemetry."""
    from tallygate_server.dashboard import app, metrics

    if renews_tls:
        await _try_tls(settings)
    async with _cores(settings) as cores, _cores(settings) as cores_for_metrics:
        pages = app.make_app(settings, cores)
        pages[metrics.FACADES] = metrics.Facades(metric_lines)
        pages[metrics.CORES_BY_NAME] = metrics.CoresByName(cores_for_metrics)
        async with app.running_dashboard(settings, pages, admin):
            yield {}


@asynccontextmanager
async def _cores(settings: Settings) -> AsyncIterator["Cores"]:
    from tallygate_server.transport.rpc import Cores

    cores = Cores(settings)
    try:
        cores.connected()  # starts to connect, so that the first request need not
        yield cores
    finally:
        await cores.close()


def run(
    name: str,
    settings: Settings,
    process: AbstractAsyncContextManager[News],
    announce: Callable[[News], None],
    supervisor: socket.socket | None = None,
) -> None:
    """With a supervisor, the process also stops when that is gone: no orphan keeps a port."""

    async def serve() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.add_signal_handler(signal.SIGTERM, stop.set)
        if supervisor:
            loop.add_reader(supervisor, stop.set)
        else:
            loop.add_signal_handler(signal.SIGINT, stop.set)
        async with process as news:
            # Ingest makes many short-lived objects and no cycles: collect seldom, and only those.
            gc.freeze()
            gc.set_threshold(20_000)
            announce(news)
            await stop.wait()
            if supervisor:
                loop.remove_reader(supervisor)

    logs.configure(name, settings.log_level)
    prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
    with contextlib.suppress(ValueError, OSError):  # a connection takes a file descriptor
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    uvloop.run(serve())
