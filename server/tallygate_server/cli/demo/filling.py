"""Sends the made-up days to a real core over gRPC, as if each were today."""

import asyncio
import signal
from collections.abc import Iterator
from datetime import UTC, datetime, time, timedelta
from typing import Any

import click
import msgspec
from google.protobuf.message import Message

from tallygate.v1 import ingest_pb2 as pb
from tallygate.v1 import outcome_pb2
from tallygate.v1.ingest_pb2_grpc import IngestServiceStub
from tallygate_server.cli import output
from tallygate_server.cli.demo import analytics, installs, pings
from tallygate_server.cli.demo.story import DAYS, Day
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.server import running_core
from tallygate_server.settings import Settings
from tallygate_server.transport import rpc

_CALL_SEC = 60


def fill(settings: Settings) -> None:
    stop = asyncio.Event()
    asyncio.run(_fill(msgspec.structs.replace(settings, grpc="127.0.0.1:0"), stop))
    if stop.is_set():
        raise click.Abort


async def _fill(settings: Settings, stop: asyncio.Event) -> None:
    """Stops between two days, since gRPC can print a traceback for a call that is cut off."""
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    now = datetime.now(UTC)
    midnight = datetime.combine(now, time(), UTC)
    day = Day(0, midnight, now)
    # Pings and refusals are dated by the core's clock, so that follows the day being sent.
    async with running_core(settings, lambda: Receipt(day.end)) as core:
        cores = rpc.Cores(msgspec.structs.replace(settings, grpc=core.address))
        token = settings.token_path("facade").read_text().strip()
        try:
            with output.progress_bar() as progress:
                for age in progress.track(range(DAYS)[::-1], description="Making up days"):
                    if stop.is_set():
                        return
                    start = midnight - timedelta(age)
                    day = Day(age, start, min(now, start + timedelta(seconds=86_399)))
                    await _send(IngestServiceStub(cores.pick()), rpc.bearer(token), day)
        finally:
            await cores.close()


async def _send(ingest: IngestServiceStub, token: rpc.Metadata, day: Day) -> None:
    beacons, batches = installs.made_up(day)
    events = analytics.made_up(day)
    sending: list[tuple[Any, Message]] = [
        (ingest.IngestPings, pb.IngestPingsRequest(pings=pings.heartbeats(day))),
        (ingest.IngestSyntheticPings, pb.IngestSyntheticPingsRequest(pings=pings.synthetic(day))),
        (ingest.IngestInstallBeacons, pb.IngestInstallBeaconsRequest(beacons=beacons)),
        (ingest.IngestInstallEvents, pb.IngestInstallEventsRequest(batches=batches)),
        (ingest.IngestAnalyticsEvents, pb.IngestAnalyticsEventsRequest(events=events)),
        (ingest.RecordRefusals, pb.RecordRefusalsRequest(refusals=_facade_refusals(day))),
    ]
    await asyncio.gather(
        *(call(request, timeout=_CALL_SEC, metadata=token) for call, request in sending)
    )


def _facade_refusals(day: Day) -> Iterator[pb.RefusalCount]:
    for route, reason, field, most in (
        ("other", outcome_pb2.REASON_NOT_FOUND, "", 4),
        ("/v1/ingest", outcome_pb2.REASON_MALFORMED_JSON, "", 1),
        ("/collect", outcome_pb2.REASON_UNSUPPORTED_SCHEMA, "schemaVersion", day.age // 6),
    ):
        if count := day.dice.randint(0, most):
            yield pb.RefusalCount(route=route, reason=reason, field=field, count=count)
