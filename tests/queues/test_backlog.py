"""The bound on what the core holds, and on what it works on at once."""

import asyncio

import pytest
from prometheus_client import Gauge

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.ingest.backlog import Backlog
from tallygate_server.refusal import Refusal
from tests.harness.loops import settle


class Calls:
    """Named calls, each of which keeps its turn until the test ends it."""

    def __init__(self, set_aside=0):
        self._gauge = Gauge("held", "", registry=None)
        self._backlog = Backlog(self._gauge, most_held=100, most_at_work=10, set_aside=set_aside)
        self._ends = {}
        self.tasks = {}
        self.at_work = []

    @property
    def held(self):
        return self._gauge.collect()[0].samples[0].value

    async def arrive(self, **amounts):
        for name, amount in amounts.items():
            self._ends[name] = asyncio.get_running_loop().create_future()
            self.tasks[name] = asyncio.create_task(self._call(name, amount))
        await settle()

    async def end(self, name, error=None):
        self._ends[name].set_result(error)
        await settle()

    async def cancel(self, name):
        self.tasks[name].cancel()
        await settle()

    async def _call(self, name, amount):
        async with self._backlog.turn(amount):
            self.at_work.append(name)
            try:
                if error := await self._ends[name]:
                    raise error
            finally:
                self.at_work.remove(name)


@pytest.fixture
def calls():
    return Calls()


async def test_calls_work_together_up_to_the_bound_and_the_rest_wait(calls):
    await calls.arrive(a=4, b=6, c=1)
    assert (calls.at_work, calls.held) == (["a", "b"], 11)
    await calls.end("a")
    assert (calls.at_work, calls.held) == (["b", "c"], 7)


async def test_small_calls_do_not_overtake_a_large_one(calls):
    await calls.arrive(a=3, b=3, large=9, small=1, last=1)
    await calls.end("a")
    assert calls.at_work == ["b"]
    await calls.end("b")
    assert calls.at_work == ["large", "small"]


async def test_small_calls_pass_a_huge_one_in_the_room_set_aside():
    calls = Calls(set_aside=3)
    await calls.arrive(huge=1000, a=2, b=1, refused=1)
    assert (calls.at_work, calls.held) == (["huge", "a", "b"], 1003)
    assert calls.tasks["refused"].exception().reason == pb.REASON_OVERLOADED
    await calls.end("a")
    await calls.arrive(c=2)
    assert calls.at_work == ["huge", "b", "c"]


async def test_a_call_over_both_bounds_passes_when_it_is_alone(calls):
    await calls.arrive(huge=1000)
    assert calls.at_work == ["huge"]


async def test_a_call_too_large_to_work_beside_others_waits_for_them(calls):
    await calls.arrive(a=1, large=50)
    assert calls.at_work == ["a"]
    await calls.end("a")
    assert calls.at_work == ["large"]


async def test_a_full_backlog_refuses_until_there_is_room(calls):
    await calls.arrive(a=10, b=90, refused=1)
    with pytest.raises(Refusal) as refused:
        calls.tasks["refused"].result()
    assert (refused.value.reason, calls.held) == (pb.REASON_OVERLOADED, 100)

    await calls.end("a")
    await calls.arrive(c=10)
    await calls.end("b")
    assert (calls.at_work, calls.held) == (["c"], 10)


async def test_a_call_that_fails_gives_its_room_back(calls):
    await calls.arrive(failing=10, waiting=10)
    await calls.end("failing", error := ValueError())
    assert calls.tasks["failing"].exception() is error
    assert (calls.at_work, calls.held) == (["waiting"], 10)


@pytest.mark.parametrize(
    ("cancelled", "at_work", "held"),
    [
        ("working", ["first_in_line"], 17),
        ("first_in_line", ["working", "second_in_line"], 14),
        ("second_in_line", ["working"], 21),
    ],
)
async def test_a_cancelled_call_gives_back_what_it_had_and_no_more(calls, cancelled, at_work, held):
    await calls.arrive(working=6, first_in_line=9, second_in_line=2, last=6)
    await calls.cancel(cancelled)
    assert (calls.at_work, calls.held) == (at_work, held)
