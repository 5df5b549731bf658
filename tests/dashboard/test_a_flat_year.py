"""With the same traffic week after week, no page may show a rise or a fall.

The core and the dashboard run in this process, so that both follow its clock.
"""

import asyncio
import re
from contextlib import asynccontextmanager
from datetime import UTC, datetime, time, timedelta
from types import SimpleNamespace

import msgspec
import pytest
import time_machine
from aiohttp.test_utils import TestClient, TestServer

from tallygate.v1 import admin_pb2
from tallygate.v1 import ingest_pb2 as pb
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate.v1.ingest_pb2_grpc import IngestServiceStub
from tallygate_server.core.server import running_core
from tallygate_server.dashboard.app import make_app
from tallygate_server.dashboard.selection import PRESETS
from tallygate_server.settings import load_settings
from tallygate_server.transport import rpc
from tests.harness import bodies

DAYS = 400
PAGES = ("/?", "/?app=frob&", "/adoption?", "/installs?", "/usage?", "/errors?", "/health?")
KEY = "made-up-key"
STAGE = {"module": "session", "loop_stage": "loop_start"}


@asynccontextmanager
async def gateway(folder):
    settings = load_settings({"data_dir": str(folder), "grpc": "127.0.0.1:0"}, environ={})
    async with running_core(settings) as core:
        cores = rpc.Cores(msgspec.structs.replace(settings, grpc=core.address))
        token = rpc.bearer(settings.token_path("admin").read_text().strip())
        server = TestServer(make_app(settings, cores))
        try:
            async with TestClient(server, headers=dict(token)) as browser:
                ingest, admin = IngestServiceStub(cores.pick()), AdminServiceStub(cores.pick())
                yield SimpleNamespace(ingest=ingest, admin=admin, browser=browser, token=token)
        finally:
            await cores.close()


async def send(ingest, at):
    """What happens twice a day: three people on a weekday, and one at the weekend."""
    people = [f"person-{n}" for n in range(3 if at.weekday() < 5 else 1)]
    events = [
        {"event_id": bodies.new_id(), "installation_id": who, "instance_id": who, "occurred_at": at}
        | kind
        for who in people
        for kind in ({"feature_used": STAGE}, {"error_occurred": STAGE})
    ]
    agent = {"version": "1.0", "channel": "stable", "os": "linux", "arch": "arm64"}
    run = {"machine_id": f"sha256:{'0' * 64}", "sent_at": at, "is_test": False}
    run["agent"] = agent | {"os_version": "6"}
    outcome = {"completed": {}, "duration_ms": 1000, "install_method": "curl"}
    beacons = [{"run": run | {"install_id": bodies.new_id()}} | outcome for _ in people]
    pings = [{"sdk": {"name": "go"}, "instance_id": who} for who in people]
    own = [
        {"name": "build", "time": at, "source": {"installation_id": who}, "error": {"type": "E"}}
        for who in people
    ]
    await asyncio.gather(
        ingest.IngestAnalyticsEvents(pb.IngestAnalyticsEventsRequest(events=events)),
        ingest.IngestInstallBeacons(pb.IngestInstallBeaconsRequest(beacons=beacons)),
        ingest.IngestPings(pb.IngestPingsRequest(pings=pings)),
        ingest.IngestEvents(pb.IngestEventsRequest(batches=[{"app_key": KEY, "events": own}])),
    )


async def page(browser, path):
    async with browser.get(path) as reply:
        assert reply.status == 200, path
        return " ".join(re.sub(r"<[^>]*>", " ", await reply.text()).split())


@pytest.mark.slow
async def test_through_400_days_of_flat_traffic_no_preset_shows_a_change(tmp_path):
    # Only forwards: gRPC would take a deadline in the real past for one that is over.
    first = datetime.combine(datetime.now(UTC) + timedelta(1), time(), UTC)
    with time_machine.travel(first, tick=True) as clock:
        async with gateway(tmp_path) as running:
            wanted = admin_pb2.CreateAppRequest(name="frob", key=KEY)
            await running.admin.CreateApp(wanted, metadata=running.token)
            for day in range(DAYS):
                midnight = first + timedelta(day)
                clock.move_to(midnight + timedelta(hours=3))
                await send(running.ingest, midnight + timedelta(hours=3))
                if day in (10, 45, 120, DAYS - 1):
                    clock.move_to(midnight + timedelta(hours=5))
                    await running.admin.Purge(admin_pb2.PurgeRequest(), metadata=running.token)
                    for path in (f"{path}range={preset}" for path in PAGES for preset in PRESETS):
                        assert not re.findall(r"[↑↓] \d", await page(running.browser, path)), path
                if day < DAYS - 1:
                    clock.move_to(midnight + timedelta(hours=15))
                    await send(running.ingest, midnight + timedelta(hours=15))

            # No change is not for want of comparing.
            for preset in ("today", "7d", "30d"):
                said = await page(running.browser, f"/?range={preset}")
                assert said.count(" 0% from ") == 4, preset
            # Here the earlier range is history, which has sums for it but no distinct counts.
            said = await page(running.browser, "/errors?range=90d")
            assert " 0% from " in said
            # The year's chart reaches its first whole week, although those records are gone.
            start = (first + timedelta(DAYS - 365)).date()
            monday = start + timedelta(7 - start.weekday())
            said = await page(running.browser, "/errors?range=365d")
            assert f" {monday} 34 " in said
