"""Facades and commands go to the cores that are best able to serve."""

import asyncio
import socket
from contextlib import AsyncExitStack, ExitStack, suppress

import grpc
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from tallygate_server.cli import client
from tallygate_server.settings import Settings
from tallygate_server.transport import rpc
from tests.faults.relay import Relay
from tests.harness import bodies, postgres
from tests.harness.gateway import ANY_PORTS, request
from tests.harness.processes import Process, eventually, tallygate

IMMEDIATE, INGEST, REPORTS = *rpc.FOR_INGEST, *rpc.FOR_READING
HEALTHY, SPOOLING, REFUSING = {IMMEDIATE, INGEST, REPORTS}, {INGEST}, set()
WHO = "/test.Core/Who"


class StandIn:
    """A gRPC server with a core's health service, which answers `WHO` with its name."""

    def __init__(self, name, address):
        async def who(*_):
            return name

        self.server, self._health = grpc.aio.server(), health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self.server)
        handlers = {"Who": grpc.unary_unary_rpc_method_handler(who)}
        service = grpc.method_handlers_generic_handler("test.Core", handlers)
        self.server.add_generic_rpc_handlers([service])
        self.port = self.server.add_insecure_port(address)

    async def report(self, serving):
        states = health_pb2.HealthCheckResponse
        for service in HEALTHY:
            status = states.SERVING if service in serving else states.NOT_SERVING
            await self._health.set(service, status)


def localhost_has_two_addresses():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.fixture(params=["a list", "one name"])
async def two_cores(request):
    one = StandIn(b"one", "127.0.0.1:0")
    if request.param == "a list":
        other = StandIn(b"other", "127.0.0.1:0")
        addresses = f"127.0.0.1:{one.port},127.0.0.1:{other.port}"
    elif localhost_has_two_addresses():
        other, addresses = StandIn(b"other", f"[::1]:{one.port}"), f"localhost:{one.port}"
    else:
        pytest.skip("this machine has no IPv6 loopback")
    async with AsyncExitStack() as stack:
        for core in (one, other):
            await core.server.start()
            stack.push_async_callback(core.server.stop, 1)
        yield one, other, Settings(grpc=addresses)


async def test_a_facade_prefers_cores_that_write_then_those_that_spool_then_any(two_cores):
    one, other, settings = two_cores
    cores = rpc.Cores(settings)

    async def who(purpose):
        with suppress(grpc.RpcError):  # its health changed just now; a facade would try again
            return await cores.pick(purpose).unary_unary(WHO)(b"")

    async def calls_come_to_go_to(*names, purpose=rpc.FOR_INGEST):
        async with asyncio.timeout(30):
            while {await who(purpose) for _ in range(20)} != {*names}:
                await asyncio.sleep(0.01)

    await calls_come_to_go_to(b"one", b"other")  # which do not know the health services yet
    await one.report(SPOOLING)
    await other.report(HEALTHY)
    await calls_come_to_go_to(b"other")
    await other.report(REFUSING | {REPORTS})
    await calls_come_to_go_to(b"one")
    await calls_come_to_go_to(b"other", purpose=rpc.FOR_READING)
    await one.report(REFUSING)
    await calls_come_to_go_to(b"one", b"other")
    await cores.close()


async def test_a_command_prefers_a_core_whose_database_answers(two_cores):
    one, other, settings = two_cores

    def ask():
        with client.connect(settings) as (channel, options):
            return {channel.unary_unary(WHO)(b"", **options) for _ in range(10)}

    await one.report(SPOOLING)
    await other.report(HEALTHY)
    assert await asyncio.to_thread(ask) == {b"other"}
    await other.report(SPOOLING)
    assert await asyncio.to_thread(ask)  # any core, which can then say what is wrong


@pytest.mark.slow
def test_no_ping_is_refused_while_one_of_two_cores_cannot_reach_the_database(tmp_path):
    with postgres.running() as server, ExitStack() as stack:
        shared = ANY_PORTS | {"data_dir": tmp_path / "data", "migrate": True, "spool_max_bytes": 0}

        def start(role, name, **own):
            process = Process(tmp_path / name, role, **shared | own)
            stack.callback(process.stop)
            return process

        with Relay(server.port) as relay:
            cut_off = start("core", "cut-off", database_url=postgres.url_of(relay))
        healthy = start("core", "healthy", database_url=server.url)
        both = f"{cut_off.places['gRPC']},{healthy.places['gRPC']}"
        url = start("facade", "facade", grpc=both).places["HTTP"]
        eventually(lambda: "takes no writes" in cut_off.log())
        eventually(lambda: request(url, "GET", "/v1/health").status == 200)

        assert {request(url, "POST", "/v1/ping", bodies.ping()).status for _ in range(40)} == {200}
        exported = tallygate("export", "pings", **shared | {"grpc": both})
        assert len(exported.stdout.splitlines()) == 40
