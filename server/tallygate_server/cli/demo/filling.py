"""Sends the made-up days to a real core over gRPC, as if each were today."""

import asyncio
import signal
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from typing import TYPE_CHECKING, Any

import click
import msgspec
from google.protobuf.message import Message

from tallygate.v1 import admin_pb2, outcome_pb2
from tallygate.v1 import ingest_pb2 as pb
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate.v1.ingest_pb2_grpc import IngestServiceStub
from tallygate_server import logs
from tallygate_server.cli import output
from tallygate_server.cli.demo import analytics, apps, installs, pings
from tallygate_server.cli.demo.story import DAYS, Day
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.server import running_core
from tallygate_server.settings import Settings
from tallygate_server.transport import rpc

if TYPE_CHECKING:
    from tallygate.v1.ingest_pb2_grpc import IngestServiceAsyncStub

_CALL_SEC = 300
_LAST_ITEMS = 6


def fill(settings: Settings) -> None:
    stop = asyncio.Event()
    logs.configure("demo", "error")  # or alerts would be printed across the progress bar
    asyncio.run(_fill(msgspec.structs.replace(settings, grpc="127.0.0.1:0"), stop))
    if stop.is_set():
        raise click.Abort


@dataclass
class _Clock:
    """The core's. It dates pings and refusals, so it follows what is being sent."""

    now: datetime


async def _fill(settings: Settings, stop: asyncio.Event) -> None:
    """Stops between two days, since gRPC can print a traceback for a call that is cut off."""
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    clock = _Clock(now := datetime.now(UTC))
    midnight = datetime.combine(now, time(), UTC)
    async with running_core(settings, lambda: Receipt(clock.now)) as core:
        cores = rpc.Cores(msgspec.structs.replace(settings, grpc=core.address))
        token = rpc.bearer(settings.token_path("admin").read_text().strip())
        options: dict[str, Any] = {"timeout": _CALL_SEC, "metadata": token}
        admin = AdminServiceStub(cores.pick())
        try:
            # This stores the default retention, which a core that finds old records would not.
            await admin.Purge(admin_pb2.PurgeRequest(), **options)
            for app in apps.APPS:
                wanted = admin_pb2.CreateAppRequest(name=app.name, key=app.key)
                await admin.CreateApp(wanted, **options)
            with output.progress_bar() as progress:
                for age in progress.track(range(DAYS)[::-1], description="Making up days"):
                    if stop.is_set():
                        return
                    start = midnight - timedelta(age)
                    day = Day(age, start, min(now, start + timedelta(seconds=86_399)))
                    await _send(IngestServiceStub(cores.pick()), options, clock, day)
            # Retention turns the oldest days into history.
            await admin.Purge(admin_pb2.PurgeRequest(), **options)
        finally:
            await cores.close()


async def _send(
    ingest: "IngestServiceAsyncStub", options: dict[str, Any], clock: _Clock, day: Day
) -> None:
    for received_at, heartbeats in sorted(pings.heartbeats_by_receipt(day).items()):
        clock.now = received_at
        await ingest.IngestPings(pb.IngestPingsRequest(pings=heartbeats), **options)
    beacons, batches = installs.made_up(day)
    of_apps = (batch for app in apps.APPS for batch in app.made_up(day))
    sending: list[tuple[Any, Callable[..., Message], str, list[Any]]] = [
        (
            ingest.IngestSyntheticPings,
            pb.IngestSyntheticPingsRequest,
            "pings",
            [*pings.synthetic(day)],
        ),
        (ingest.IngestInstallBeacons, pb.IngestInstallBeaconsRequest, "beacons", beacons),
        (ingest.IngestInstallEvents, pb.IngestInstallEventsRequest, "batches", batches),
        (
            ingest.IngestAnalyticsEvents,
            pb.IngestAnalyticsEventsRequest,
            "events",
            [*analytics.made_up(day)],
        ),
        (ingest.IngestEvents, pb.IngestEventsRequest, "batches", [*of_apps]),
        (ingest.RecordRefusals, pb.RecordRefusalsRequest, "refusals", [*_facade_refusals(day)]),
    ]
    # Today's last items come one by one, so that Live opens on a mixture.
    trickle = [slice(n, n + 1) for n in range(0 if day.age else _LAST_ITEMS)]
    for turns_left, part in reversed(list(enumerate([*trickle, slice(len(trickle), None)]))):
        clock.now = day.end - timedelta(seconds=turns_left * 7)
        await asyncio.gather(
            *(
                call(request(**{field: items[part]}), **options)
                for call, request, field, items in sending
                if items[part]
            )
        )


def _facade_refusals(day: Day) -> Iterator[pb.RefusalCount]:
    for route, reason, field, most in (
        ("other", outcome_pb2.REASON_NOT_FOUND, "", 4),
        ("/v1/ingest", outcome_pb2.REASON_MALFORMED_JSON, "", 1),
        ("/collect", outcome_pb2.REASON_UNSUPPORTED_SCHEMA, "schemaVersion", day.age // 6),
    ):
        if count := day.dice.randint(0, most):
            yield pb.RefusalCount(route=route, reason=reason, field=field, count=count)
