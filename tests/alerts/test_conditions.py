"""When each condition holds, and when it must not."""

import shutil
from datetime import UTC, datetime, timedelta

import pytest

from tallygate_server.core.alerts.conditions import machine, refusals, releases, silence
from tallygate_server.core.alerts.shelves import FileShelf
from tallygate_server.core.ingest.keeper import Keeper
from tallygate_server.core.ingest.reserve import Reserve
from tallygate_server.store import counts, tables
from tallygate_server.store.columns import instant
from tallygate_server.store.writing.spool import Spool
from tests.spool.parts import entry, rows

MONDAY = datetime(2026, 6, 1, tzinfo=UTC)


async def ping_at(world, times):
    pings = [rows(str(at), received_at=instant(at), day=str(at.date()))[0] for at in times]
    await world.writer.insert_again(tables.pings, pings)


def office_hours(days):
    """Every 20 minutes from 9 to 17 on weekdays."""
    times = (MONDAY + timedelta(minutes=20 * step) for step in range(72 * days))
    return [at for at in times if at.weekday() < 5 and 9 <= at.hour < 17]


async def check_until(world, core, end, hours):
    while world.now < end:
        await world.tick(core, hours=hours)


async def test_nights_and_weekends_are_no_silence_but_a_quiet_monday_is(world, receiver):
    await ping_at(world, office_hours(12))
    core = world.core(silence.condition(world.database, list))
    world.now = MONDAY + timedelta(days=11, hours=17)
    await check_until(world, core, MONDAY + timedelta(days=14, hours=9), hours=4)
    assert receiver.taken == []
    await check_until(world, core, MONDAY + timedelta(days=14, hours=16), hours=1)
    assert "from /v1/ping since 2026-06-12 16:40 UTC" in receiver.taken[0]["text"]

    restarted = world.core(silence.condition(world.database, list))
    await world.tick(restarted, days=30)
    assert receiver.states("source_silent") == ["firing"]
    await ping_at(world, [world.now])
    for _ in range(2):
        await world.tick(restarted, seconds=15)
    assert receiver.states("source_silent") == ["firing", "cleared"]


@pytest.mark.parametrize("apart", [timedelta(hours=20), timedelta(seconds=1)], ids=str)
async def test_a_rare_source_and_a_single_burst_were_never_steady(world, receiver, apart):
    await ping_at(world, [MONDAY - apart * step for step in range(100)])
    world.now = MONDAY
    core = world.core(silence.condition(world.database, list))
    await check_until(world, core, MONDAY + timedelta(days=5), hours=6)
    assert receiver.taken == []


async def test_a_silent_app_is_noticed_beside_a_busy_one(world, receiver):
    def event(app, at):
        named = {"app": app, "event_id": str(at), "name": "build", "installation_id": "7f3a"}
        times = {"occurred_at": instant(at), "received_at": instant(at), "day": str(at.date())}
        return dict.fromkeys(tables.row_keys(tables.app_events)) | named | times | {"props": "{}"}

    times = [MONDAY + timedelta(minutes=10 * step) for step in range(300)]
    events = [event("busy", at) for at in times] + [event("quiet", at) for at in times[:-15]]
    await world.writer.insert_again(tables.app_events, events)
    core = world.core(silence.condition(world.database, lambda: ["busy", "quiet", "unused"]))
    world.now = times[-1]
    for _ in range(4):
        await world.tick(core, minutes=1)
    (message,) = receiver.taken
    assert "from app quiet since" in message["text"]


async def test_only_a_version_that_is_at_fault_is_told_as_refused(world, receiver):
    def key(outcome, reason, version):
        return counts.Key(str(world.now.date()), "/collect", outcome, reason, "eventId", version)

    counted = {
        key("rejected", "missing_field", "2.0.0"): 40,
        key("rejected", "missing_field", "1.0.0"): 1,
        key("rejected", "malformed_json", ""): 900,
        key("rejected", "rate_limited", "1.1.0"): 900,
        key("dropped", "sampled_out", "1.2.0"): 900,
    }
    await world.writer.transact(counts.add, counted)
    core = world.core(refusals.condition(world.database))
    for _ in range(5):
        await world.tick(core, seconds=5)
    (message,) = receiver.taken
    assert "2.0.0 on /collect is being refused: 40 items" in message["text"]
    assert "missing_field (eventId)" in message["text"]
    await check_until(world, core, world.now + timedelta(hours=2), hours=0.25)
    assert receiver.states("version_refused") == ["firing", "cleared"]


@pytest.fixture
async def machine_core(world, tmp_path):
    spool = Spool(tmp_path / "spool", 100_000, lambda: "made-up")
    keeper = Keeper(world.writer, spool, Reserve(world.database, world.writer, tmp_path))
    conditions = machine.conditions(keeper, spool, 100_000)
    yield world.core(*conditions, shelf=FileShelf(tmp_path / "alerts.json")), keeper, spool
    await spool.close()


async def test_a_blip_is_no_alert_but_an_outage_and_a_filling_spool_are(
    world, receiver, machine_core
):
    core, keeper, spool = machine_core
    for takes_writes in (False, False, True, False, False):
        keeper.database_takes_writes = takes_writes
        await world.tick(core, seconds=10)
    assert receiver.states("spool_waiting") == []
    while spool.size_bytes < 80_000:
        await spool.add(entry(rows("a" * 2000)))
    for _ in range(4):
        await world.tick(core, seconds=10)
    assert receiver.states("spool_waiting") == receiver.states("spool_full") == ["firing"]


async def test_a_disk_that_hovers_at_the_threshold_is_told_once(
    world, receiver, machine_core, monkeypatch
):
    core, _, _ = machine_core
    usage = shutil.disk_usage("/")._replace(total=100e9)
    for free_gb, states in ((50, []), *[(2, ["firing"]), (2.5, ["firing"])] * 2, (9, None)):
        disk = usage._replace(free=free_gb * 1e9)
        monkeypatch.setattr(shutil, "disk_usage", lambda _, disk=disk: disk)
        for _ in range(2):
            await world.tick(core, minutes=1)
        assert receiver.states("disk_low") == (["firing", "cleared"] if states is None else states)


async def test_a_worse_release_is_told_once_and_clears_when_it_is_out_of_use(world, receiver):
    def event(version, user, name):
        at = instant(world.now)
        named = {"event_id": f"{version}-{user}", "event_name": name, "app_version": version}
        ids = {"installation_id": str(user), "instance_id": "", "module": "", "loop_stage": ""}
        times = {"occurred_at": at, "received_at": at, "day": at[:10], "properties": "{}"}
        return dict.fromkeys(tables.row_keys(tables.analytics_events)) | named | ids | times

    async def use(version, users, errors):
        names = ["error_occurred"] * errors + ["feature_used"] * (len(users) - errors)
        events = [event(version, *each) for each in zip(users, names, strict=True)]
        await world.writer.insert_again(tables.analytics_events, events)
        for _ in range(3):
            await world.tick(core, minutes=1)

    core = world.core(releases.condition(world.database, list))
    await use("1.0", range(200), errors=10)
    assert receiver.taken == []
    await use("1.1", range(200), errors=30)
    await use("1.1", range(200, 400), errors=6)  # which takes the verdict, but not the rise, away
    (message,) = receiver.taken
    assert "Release 1.1 of the analytics client is worse than 1.0" in message["text"]
    assert "3.0 times" in message["text"]
    for _ in range(2):
        await world.tick(core, days=8)
    assert receiver.states("release_worse") == ["firing", "cleared"]
