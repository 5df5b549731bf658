"""The group commit, without a server around it."""

import asyncio
import threading
import time

import pytest

from tallygate_server.store.database import StoreUnavailable
from tallygate_server.store.writing.writer import Fate
from tests.spool.parts import PINGS, rows


def insert(parts, of_call, settle=list, seconds=30):
    give_up_at = time.monotonic() + seconds
    return asyncio.ensure_future(parts.writer.insert(PINGS, of_call, give_up_at, settle))


async def test_calls_that_share_a_commit_each_get_their_own_fates(parts):
    parts.refuse_rows_with_os("plan9")
    calls = [rows("a", "b"), rows("b", "c", "c"), rows("d", os="plan9"), rows("e")]
    assert await asyncio.gather(*(insert(parts, call) for call in calls)) == [
        [Fate.STORED, Fate.STORED],
        [Fate.DUPLICATE, Fate.STORED, Fate.DUPLICATE],
        [Fate.UNSTORABLE],
        [Fate.STORED],
    ]
    assert parts.stored_keys() == ["a", "b", "c", "e"]


async def test_a_lock_fails_the_impatient_call_and_not_the_patient_one(parts):
    with parts.locked():
        patient, impatient = insert(parts, rows("a")), insert(parts, rows("b"), seconds=0)
        with pytest.raises(StoreUnavailable):
            await impatient
    assert await patient == [Fate.STORED]
    assert parts.stored_keys() == ["a"]


async def test_a_commit_is_settled_if_its_caller_has_gone_but_not_if_it_was_abandoned(parts):
    gate, settled = threading.Event(), []
    holding = asyncio.ensure_future(parts.writer.outside_transaction(lambda _: gate.wait(30)))
    await asyncio.sleep(0)
    gone = insert(parts, rows("gone"), settled.append)
    late = asyncio.ensure_future(
        parts.writer.insert_within(PINGS, rows("late", "later"), 0.05, settled.append)
    )
    with pytest.raises(StoreUnavailable, match="no commit in time"):
        await late
    gone.cancel()
    gate.set()
    await holding
    await insert(parts, rows("next"))

    assert parts.stored_keys() == ["gone", "late", "later", "next"]
    assert settled == [[Fate.STORED]]


async def test_rows_whose_answer_was_lost_are_stored_and_no_duplicates_of_themselves(parts):
    await insert(parts, rows("old"))
    call = rows("old", "new", "new")
    expected = [Fate.DUPLICATE, Fate.STORED, Fate.DUPLICATE]
    assert await insert(parts, call) == expected
    assert await parts.writer.insert_again(PINGS, call) == expected
