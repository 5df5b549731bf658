"""Streams that stay open keep nobody out, and a slow link is not taken for a dead one."""

import asyncio

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tallygate_server.core.access.open_streams import MOST_STREAMS
from tests.faults import wire
from tests.harness import bodies

STATUS = health_pb2.HealthCheckResponse


@pytest.mark.asyncio
async def test_1100_health_watches_block_no_ingest_and_a_stop_ends_them(start_gateway):
    gateway = start_gateway()
    options = [("grpc.enable_http_proxy", 0)]
    async with grpc.aio.insecure_channel(gateway.settings["grpc"], options) as channel:
        watch, watches = health_pb2_grpc.HealthStub(channel).Watch, []
        for _ in range(11):
            watches += (new := [watch(health_pb2.HealthCheckRequest()) for _ in range(100)])
            firsts = await asyncio.gather(*(each.read() for each in new))
            assert {first.status for first in firsts} == {STATUS.SERVING}

        assert gateway.post("/v1/ping", bodies.ping()).status == 200
        assert await watches[0].code() == grpc.StatusCode.UNAVAILABLE
        shed = f'tallygate_core_shed_streams_total{{process="core-0"}} {1100 - MOST_STREAMS}.0'
        assert shed in gateway.get_admin("/metrics").body.decode()

        assert gateway.stop() == 0
        oldest = watches[-MOST_STREAMS]
        assert (await oldest.read()).status == STATUS.NOT_SERVING
        # Ended by the core itself, and not by the end of its grace period.
        assert await oldest.details() == "the stream is over; call again"


@pytest.mark.slow
def test_an_export_survives_a_link_of_2_mbit_a_second(start_gateway):
    gateway = start_gateway()
    events = [
        bodies.event(properties=bodies.properties(sizes=[1234567] * 150)) for _ in range(2000)
    ]
    assert gateway.post("/collect", events).status == 200
    relay = wire.Relay(gateway.settings["grpc"], bytes_per_sec=250_000)
    try:
        exported = gateway.cli("export", "analytics", "--grpc", relay.address).stdout
    finally:
        relay.close()
    assert len(exported.splitlines()) == len(events)
