"""Neither a forgotten setting nor a wrong clock deletes history."""

from datetime import UTC, datetime, timedelta

import pytest

from tallygate_server.store import counts, tables
from tallygate_server.store.database import StoreUnavailable
from tests.upkeep.cores import ANALYTICS, event

LEAP = timedelta(days=400)


def aged(days):
    return event(f"{days} days", received=datetime.now(UTC) - timedelta(days))


async def run_for(core, minutes):
    """Retention runs every ten minutes."""
    for _ in range(minutes // 10):
        core.now += timedelta(minutes=10)
        core.running_sec += 600
        await core.purger.purge_by_the_clock()


async def test_a_start_without_the_setting_keeps_the_retention_in_force(start_core):
    first = await start_core(analytics_retention_days=730)
    await first.purger.purge_by_the_clock()
    await first.store(aged(700), aged(731))

    forgetful = await start_core()
    await forgetful.purger.purge_by_the_clock()

    assert forgetful.installations() == ["700 days"]
    assert forgetful.retention.days_or_default(ANALYTICS.table) == 730


async def test_a_given_setting_changes_it_even_to_the_default(start_core):
    first = await start_core(analytics_retention_days=730)
    await first.store(aged(89), aged(91))
    await first.purger.purge_by_the_clock()

    await (await start_core(analytics_retention_days=90)).purger.purge_by_the_clock()

    assert first.installations() == ["89 days"]


async def test_cores_with_different_settings_all_follow_the_last_started(start_core, caplog):
    short = await start_core(analytics_retention_days=30, install_event_retention_days=5)
    await short.purger.purge_by_the_clock()
    await (await start_core(analytics_retention_days=730)).purger.purge_by_the_clock()
    await short.store(aged(100))

    await short.purger.purge_by_the_clock()

    assert short.installations() == ["100 days"]
    assert short.retention.days_or_default(tables.install_events) == 5
    assert "is 30 here, but a core started since set 730" in caplog.text


async def test_history_that_an_unstored_setting_kept_waits_for_that_setting(start_core):
    upgraded = await start_core()
    await upgraded.store(aged(100), aged(500))

    await upgraded.purger.purge_by_the_clock()
    (note,) = (await upgraded.purger.purge_now()).notes

    assert upgraded.installations() == ["100 days", "500 days"]
    assert "analytics_retention_days" in note
    await (await start_core(analytics_retention_days=365)).purger.purge_by_the_clock()
    assert upgraded.installations() == ["100 days"]


async def test_a_database_that_shows_no_longer_setting_gets_the_default(core):
    await core.store(aged(89), aged(90.5))
    await core.purger.purge_by_the_clock()
    assert core.installations() == ["89 days"]


@pytest.fixture
async def leapt(start_core):
    """A core with a record, counts and a sign-in code, whose clock has just leapt."""
    core = await start_core()
    await core.store(aged(0))
    today = f"{core.now:%Y-%m-%d}"
    await core.writer.transact(counts.add, {counts.Key(today, "/collect", "stored"): 1})
    core.sql(
        "INSERT INTO tokens (secret_hash, id, kind, name, scopes, created_at, expires_at)"
        f" VALUES ('a', 'a', 'code', '', '', '{today}', '{core.now + timedelta(2):%Y-%m-%d}')"
    )
    await core.purger.purge_by_the_clock()
    core.now += LEAP
    return core


def rows_left(core):
    names = ("analytics_events", "ingest_counts", "tokens")
    return [core.sql(f"SELECT count(*) FROM {name}")[0][0] for name in names]


async def test_after_a_leap_retention_warns_and_waits_an_hour_of_running_time(leapt, caplog):
    await leapt.purger.purge_by_the_clock()
    await run_for(leapt, 50)
    assert rows_left(leapt) == [1, 1, 1]
    assert "the clock has leapt" in caplog.text
    await run_for(leapt, 10)
    assert rows_left(leapt) == [0, 0, 0]


async def test_a_restart_neither_ends_the_wait_nor_begins_it_again(leapt, start_core):
    await leapt.purger.purge_by_the_clock()
    await run_for(leapt, 30)
    restarted = await start_core()
    restarted.now = leapt.now + timedelta(hours=5)  # stopped time is no running time

    await restarted.purger.purge_by_the_clock()
    await run_for(restarted, 20)
    assert rows_left(leapt) == [1, 1, 1]
    await run_for(restarted, 10)
    assert rows_left(leapt) == [0, 0, 0]


@pytest.mark.parametrize("then", ["returns and leaps again", "leaps further"])
async def test_each_leap_gets_a_whole_hour(leapt, then):
    await leapt.purger.purge_by_the_clock()
    await run_for(leapt, 50)
    if then == "returns and leaps again":
        leapt.now -= LEAP
        await run_for(leapt, 10)
    leapt.now += LEAP
    await run_for(leapt, 60)
    assert rows_left(leapt) == [1, 1, 1]


async def test_a_purge_under_a_wrong_clock_does_not_disarm_the_guard(leapt, start_core):
    assert sum((await leapt.purger.purge_now()).counts.values()) == 1  # at once
    leapt.now -= LEAP
    await leapt.purger.purge_by_the_clock()
    await leapt.store(aged(0))

    restarted = await start_core()
    restarted.now += LEAP
    await restarted.purger.purge_by_the_clock()

    assert leapt.installations() == ["0 days"]


async def test_a_database_with_no_stored_purge_is_guarded_by_its_counts(leapt, start_core):
    leapt.sql("DELETE FROM operator_config WHERE name LIKE 'retention.%'")
    upgraded = await start_core(analytics_retention_days=90)
    upgraded.now += LEAP
    await upgraded.purger.purge_by_the_clock()
    assert rows_left(leapt) == [1, 1, 1]


async def test_retention_covers_the_spool_while_the_database_is_away(start_core):
    before = await start_core(analytics_retention_days=2)
    await before.purger.purge_by_the_clock()
    await before.put_in_spool(aged(3), aged(1))
    await before.catch_up()
    await before.close()
    core = await start_core(reaches_database=False)

    with pytest.raises(StoreUnavailable):
        await core.purger.purge_by_the_clock()

    assert core.spool.records == 1
