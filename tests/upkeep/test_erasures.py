"""An erased record has no way back: not by a retry, a spool, another core or a late commit."""

import asyncio
import threading
from datetime import UTC, datetime, timedelta

import pytest

from tallygate_server.refusal import Refusal
from tests.upkeep.cores import ANALYTICS, event


async def erase(core, installation="doomed"):
    return (await core.eraser.erase_id("installation_id", installation)).counts[ANALYTICS]


def in_time(**span):
    return datetime.now(UTC) + timedelta(**span)


def retry_of(row):
    return row | {"received_at": event()["received_at"]}


async def test_without_erasures_no_row_is_looked_at(core):
    assert core.screen.for_rows(ANALYTICS, event()["received_at"]) is None


async def test_only_that_ids_earlier_records_are_dropped_on_every_core(core, start_core):
    other, earlier = await start_core("other"), event("doomed")
    await erase(core)
    await other.catch_up()
    for each in (core, other):
        assert each.would_drop(retry_of(earlier))
        assert each.would_drop(event("doomed", occurred=datetime(1, 1, 1, tzinfo=UTC)))
        assert not each.would_drop(earlier | {"installation_id": "someone"})
        assert not each.would_drop(event("doomed"))


@pytest.mark.parametrize("place", ["store", "put_in_spool"])
@pytest.mark.parametrize("ahead", [timedelta(minutes=5), timedelta(days=9000)], ids=str)
async def test_a_record_from_a_clock_that_is_ahead_stays_erased(core, place, ahead):
    sent = event("doomed", occurred=datetime.now(UTC) + ahead)
    await getattr(core, place)(sent)

    assert await erase(core) == 1

    assert core.would_drop(retry_of(sent))
    assert not core.would_drop(event("doomed", occurred=datetime.now(UTC) + ahead))
    assert not core.would_drop(event("doomed"))  # the clock has been set right


async def test_a_commit_that_was_queued_during_the_erasure_is_erased_too(core, monkeypatch):
    may_commit, commit = threading.Event(), core.writer._commit
    refresh = core.screen.refresh
    commits = []

    async def queue_rows_then_refresh():
        if not commits:  # the erasure is stored, and the screen has yet to hear of it
            for _ in range(2):  # one commit under way, and one behind it
                commits.append(asyncio.create_task(core.store(event("doomed"))))
                await asyncio.sleep(0.01)
            asyncio.get_running_loop().call_later(0.2, may_commit.set)
        await refresh()

    monkeypatch.setattr(core.writer, "_commit", lambda *rows: may_commit.wait() and commit(*rows))
    monkeypatch.setattr(core.screen, "refresh", queue_rows_then_refresh)

    assert await erase(core) == 2
    await asyncio.gather(*commits)
    assert core.installations() == []


async def test_a_core_that_was_frozen_deletes_what_it_committed_afterwards(core, start_core):
    frozen, retry = await start_core("other"), event("doomed")
    assert not frozen.would_drop(retry)
    await erase(core)
    await frozen.store(retry, new := event("doomed"), event("someone", received=in_time(hours=-1)))

    await frozen.catch_up()

    assert core.installations() == ["doomed", "someone"]
    assert (new["event_id"],) in core.sql("SELECT event_id FROM analytics_events")


async def test_another_cores_spool_drains_without_the_erased_records(core, start_core):
    other = await start_core("other")
    await other.put_in_spool(event("doomed"), event("someone"))

    assert await erase(core) == 0
    await other.drain.run()

    assert core.installations() == ["someone"]
    assert core.sql("SELECT count FROM ingest_counts WHERE reason = 'erased'") == [(1,)]


async def test_while_the_database_is_away_the_spool_is_erased_and_the_rest_is_owed(start_core):
    await (await start_core()).close()
    core, sent = await start_core(reaches_database=False), event("doomed")
    await core.put_in_spool(sent, event("someone"))

    with pytest.raises(Refusal, match=r"erase again when it is back.* spool: 1"):
        await erase(core)

    assert core.spool.records == 1
    assert not any(b"doomed" in file.read_bytes() for file in core.folder.iterdir())
    assert core.would_drop(sent)
    await core.close()
    assert (await start_core(reaches_database=False)).would_drop(sent)
    await start_core()
    assert (await start_core("other")).would_drop(sent)


async def test_what_was_erased_from_the_spool_in_an_outage_stays_erased_whatever_its_date(
    start_core,
):
    await (await start_core()).close()
    core, sent = await start_core(reaches_database=False), event("doomed", occurred=in_time(days=1))
    await core.put_in_spool(sent)
    with pytest.raises(Refusal):
        await erase(core)
    assert core.would_drop(retry_of(sent))


async def test_a_clock_that_is_ahead_saves_no_record_in_another_cores_hands(core, start_core):
    other = await start_core("other")
    spooled, late = (event("doomed", occurred=in_time(minutes=5)) for _ in range(2))
    await other.put_in_spool(spooled)
    assert not other.would_drop(late)
    await erase(core)

    await other.store(late)
    await other.catch_up()
    await other.drain.run()

    assert core.installations() == []


async def test_a_core_that_starts_without_its_database_knows_the_erasures(core, start_core):
    other, sent = await start_core("other"), event("doomed")
    await erase(core)
    await other.catch_up()
    assert (await start_core("other", reaches_database=False)).would_drop(sent)


async def test_only_a_keyed_hash_is_kept_and_no_longer_than_retention(core):
    sent = event("doomed")
    await erase(core)
    ((hashed,),) = core.sql("SELECT id_hash FROM erasures")
    assert hashed == core.config.keyed_hash("doomed")

    for days, is_kept in ((89, True), (91, False)):
        core.now = in_time(days=days)
        await core.purger.purge_now()
        await core.catch_up()
        files = b"".join(file.read_bytes() for file in core.folder.parent.glob("*.json"))
        assert b"doomed" not in files
        assert (hashed.encode() in files) == is_kept
        assert bool(core.sql("SELECT * FROM erasures")) == is_kept
        assert core.would_drop(sent) == is_kept


async def test_a_span_of_receipt_covers_every_spool_and_nothing_that_follows(core, start_core):
    other, since = await start_core("other"), in_time(hours=-1)
    await core.store(event("before", received=since - timedelta(microseconds=1)))
    await core.store(event("junk", received=since))
    for each in (core, other):
        await each.put_in_spool(event("junk"))
    span = (ANALYTICS, since, in_time(days=1))

    assert (await core.eraser.count_received(*span)).counts == {ANALYTICS: 2}
    assert (await core.eraser.erase_received(*span)).counts == {ANALYTICS: 2}
    await other.put_in_spool(event("after"))
    for each in (core, other):
        await each.drain.run()

    assert core.installations() == ["after", "before"]
