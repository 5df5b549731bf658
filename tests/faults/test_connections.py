"""Connections are kept for as long as a proxy keeps them, and idle ones are the first to go."""

import asyncio
import json
import socket
import ssl
from contextlib import asynccontextmanager

import pytest
import trustme
from aiohttp import web
from prometheus_client import REGISTRY

from tallygate_server.facade.requests.uploads import Uploads
from tallygate_server.refusal import Refusal
from tallygate_server.settings import Settings
from tallygate_server.transport import connections, shedding
from tests.faults import wire
from tests.harness import bodies

pytestmark = pytest.mark.asyncio

REQUEST = wire.head("/", 2) + b"{}"


@asynccontextmanager
async def listening(refusals=None, tls=None, **settings):
    """Yields a way to connect to a server that reads each body and answers 204."""
    uploads, writers = Uploads(), []

    async def handle(request):
        try:
            await uploads.read(request, 10_000)
        except Refusal as refusal:
            refusals.append(refusal.name)
        return web.Response(status=204)

    async def connect(sent=b""):
        reader, writer = await asyncio.open_connection(*listener.getsockname(), ssl=tls)
        writers.append(writer)
        writer.write(sent)
        return reader, writer

    listener = socket.create_server(("127.0.0.1", 0))
    async with connections.serving(web.Server(handle), listener, Settings(**settings)):
        try:
            async with asyncio.timeout(120):
                yield connect
        finally:
            for writer in writers:
                writer.transport.abort()


async def is_answered(reader):
    try:
        return (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 204")
    except (asyncio.IncompleteReadError, ConnectionError):
        return False


def shed(state):
    return REGISTRY.get_sample_value("tallygate_http_shed_connections_total", {"state": state})


@pytest.mark.parametrize(("proxies", "kept"), [(["127.0.0.1"], True), ([], False)])
async def test_only_a_trusted_proxys_idle_connection_is_kept(monkeypatch, proxies, kept):
    monkeypatch.setattr(connections, "_IDLE_SEC", 1)
    assert Settings().proxy_keep_alive_sec > 600
    async with listening(trusted_proxies=proxies) as connect:
        (idle, to_idle), (stalled, to_stalled) = await connect(REQUEST), await connect(REQUEST)
        assert await is_answered(idle)
        assert await is_answered(stalled)
        to_stalled.write(b"POST /")
        silent, _ = await connect()
        assert await stalled.read() == await silent.read() == b""  # headers must come soon

        to_idle.write(REQUEST)
        assert await is_answered(idle) == kept


async def test_idle_connections_are_shed_before_requests_and_both_are_counted(monkeypatch):
    monkeypatch.setattr(shedding, "_MOST_CONNECTIONS", 3)
    refusals = []

    async def begin_upload():
        reader, writer = await connect(wire.head("/", 2, "Expect: 100-continue"))
        await reader.readuntil(b"\r\n\r\n")
        return reader, writer

    async with listening(refusals) as connect:
        idle_before, receiving_before = shed("idle"), shed("receiving")
        oldest, _ = await begin_upload()
        upload, to_upload = await begin_upload()
        for _ in range(5):
            assert await is_answered((await connect(REQUEST))[0])
        await begin_upload()
        assert (shed("idle") - idle_before, shed("receiving") - receiving_before) == (5, 0)

        assert await is_answered((await connect(REQUEST))[0])  # now only uploads can make room
        assert not await is_answered(oldest)
        assert (shed("receiving") - receiving_before, refusals) == (1, ["overloaded"])
        to_upload.write(b"{}")
        assert await is_answered(upload)


@pytest.mark.slow
async def test_600_tls_clients_at_once_lose_no_request(tmp_path):
    authority, trusting, pem = trustme.CA(), ssl.create_default_context(), tmp_path / "both.pem"
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    body = json.dumps(bodies.ping()).encode()
    async with listening([], trusting, tls_cert=str(pem), tls_key=str(pem)) as connect:
        clients = [await connect(wire.head("/", len(body)) + body[:10]) for _ in range(600)]
        for _, writer in clients:
            writer.write(body[10:])
        assert all([await is_answered(reader) for reader, _ in clients])
