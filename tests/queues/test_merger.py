"""The facade's merger. The test gives each of the core's answers, and moves the clock."""

import asyncio
from types import SimpleNamespace

import grpc
import pytest
from prometheus_client import REGISTRY

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.forwarding import merger as merging
from tallygate_server.facade.forwarding.link import Link
from tallygate_server.refusal import Refusal
from tallygate_server.settings import load_settings
from tallygate_server.transport.rpc import Cores
from tests.harness.loops import settle

MIB = 2**20


class Call:
    def __init__(self, items, timeout):
        self.items, self.timeout = items, timeout
        self.end = asyncio.get_running_loop().create_future()

    def answer(self):
        self.end.set_result([f"answer to {item}" for item in self.items])

    def fail(self, error):
        self.end.set_exception(error)


class Core:
    def __init__(self):
        self.calls = asyncio.Queue()

    async def __call__(self, stubs, items, timeout):
        self.calls.put_nowait(call := Call(items, timeout))
        return await call.end

    async def next_call(self):
        return await asyncio.wait_for(self.calls.get(), 30)

    async def gets_no_call(self):
        await settle()
        return self.calls.empty()


def unreachable():
    return grpc.aio.AioRpcError(grpc.StatusCode.UNAVAILABLE, *[grpc.aio.Metadata()] * 2)


async def reason_of(answers):
    with pytest.raises(Refusal) as refused:
        await asyncio.wait_for(answers, 30)
    return refused.value.reason


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(merging, "time", clock)
    return clock


@pytest.fixture
def core():
    return Core()


@pytest.fixture
async def merger(request, core, clock, unused_address, tmp_path):
    addresses = ",".join([unused_address] * getattr(request, "param", 1))
    settings = load_settings({"grpc": addresses, "data_dir": str(tmp_path)}, environ={})
    cores = Cores(settings)
    yield merging.Merger("tested", Link(settings, cores), core)
    await cores.close()


async def test_a_lone_request_leaves_at_once(merger, core):
    answers = merger.submit(["a"], 1)
    await settle()
    core.calls.get_nowait().answer()
    assert await answers == ["answer to a"]


async def test_requests_that_gather_share_a_call_and_each_gets_its_own_answers(merger, core):
    merger.submit(["a"], 1)
    first = await core.next_call()
    two, none, one = (merger.submit(items, 1) for items in (["b", "c"], [], ["d"]))
    assert await core.gets_no_call()

    first.answer()
    (second := await core.next_call()).answer()

    assert second.items == ["b", "c", "d"]
    assert (await two, await none, await one) == (
        ["answer to b", "answer to c"],
        [],
        ["answer to d"],
    )


@pytest.mark.parametrize(
    ("merger", "weight", "calls"),
    [(1, 1, 1), (1, 100, 2), (2, 1, 2), (2, 100, 4)],
    indirect=["merger"],
)
async def test_each_core_has_one_call_in_flight_or_two_under_load(merger, core, weight, calls):
    for number in range(6):
        merger.submit([number], 1, weight)
        await settle()
    assert core.calls.qsize() == calls


@pytest.mark.parametrize(("size_bytes", "weight"), [(MIB // 2, 1), (1, 1000)])
async def test_a_call_is_bounded_in_bytes_and_in_records(merger, core, size_bytes, weight):
    for item in "abc":
        merger.submit([item], size_bytes, weight)
    (first := await core.next_call()).answer()
    assert (first.items, (await core.next_call()).items) == (["a", "b"], ["c"])


@pytest.mark.parametrize(("size_bytes", "weight"), [(8 * MIB, 1), (1, 10_000)])
async def test_a_small_request_waits_for_no_large_one(merger, core, size_bytes, weight):
    for item in "ab":
        merger.submit([item], size_bytes, weight)
        await core.next_call()
    answers = merger.submit(["small"], 1)
    (await core.next_call()).answer()
    assert await answers == ["answer to small"]


async def test_a_request_over_every_bound_passes_when_it_is_alone(merger, core):
    answers = merger.submit(["a"], 17 * MIB, 30_000)
    (await core.next_call()).answer()
    assert await answers == ["answer to a"]


@pytest.mark.parametrize(("size_bytes", "weight"), [(8 * MIB, 1), (1, 10_000)])
async def test_a_full_queue_refuses_until_an_answer_makes_room(merger, core, size_bytes, weight):
    first, _ = (merger.submit([item], size_bytes, weight) for item in "ab")
    with pytest.raises(Refusal) as refused:
        merger.submit(["refused"], MIB)
    assert refused.value.reason == pb.REASON_OVERLOADED

    (await core.next_call()).answer()
    await first
    last = merger.submit(["c"], size_bytes, weight)
    for _ in "bc":
        (await core.next_call()).answer()
    assert await last == ["answer to c"]


@pytest.mark.parametrize("error", [unreachable(), Refusal(pb.REASON_OVERLOADED, "busy")])
async def test_a_failed_call_is_sent_again_ahead_of_newer_requests(merger, core, error):
    answers = [merger.submit([item], 1) for item in "ab"]
    failing = await core.next_call()
    answers.append(merger.submit(["c"], 1))

    failing.fail(error)
    (again := await core.next_call()).answer()

    assert again.items == ["a", "b", "c"]
    assert await asyncio.gather(*answers) == [[f"answer to {item}"] for item in "abc"]


@pytest.mark.parametrize("error", [Refusal(pb.REASON_TOO_LARGE, "no"), ValueError("a bug")])
async def test_another_error_reaches_every_request_of_the_call_and_no_other(merger, core, error):
    answers = [merger.submit([item], 1) for item in "ab"]
    failing = await core.next_call()
    answers.append(merger.submit(["c"], 1))

    failing.fail(error)
    (await core.next_call()).answer()

    assert await asyncio.gather(*answers, return_exceptions=True) == [error, error, ["answer to c"]]


async def test_each_request_is_tried_for_a_second_and_a_half_of_its_own(merger, core, clock):
    older = merger.submit(["older"], 1)
    call = await core.next_call()
    clock.now += 1.5
    newer = merger.submit(["newer"], 1)
    call.fail(unreachable())
    call = await core.next_call()
    assert call.items == ["older", "newer"]
    assert 0 < call.timeout < 0.5, "the older one's client waits 2 s"

    clock.now += 0.1
    call.fail(unreachable())
    (await core.next_call()).answer()

    assert await reason_of(older) == pb.REASON_UNAVAILABLE
    assert await newer == ["answer to newer"]


async def test_a_request_that_waited_too_long_is_refused_unsent(merger, core, clock):
    merger.submit(["a"], 1)
    slow = await core.next_call()
    late = merger.submit(["b"], 1)
    clock.now += 1.6
    slow.answer()
    assert await reason_of(late) == pb.REASON_UNAVAILABLE
    assert await core.gets_no_call()


async def test_a_large_call_gets_more_time(merger, core):
    merger.submit(["small"], 1)
    merger.submit(["large"], 4 * MIB)
    (small := await core.next_call()).answer()
    assert small.timeout < 2 < 8 < (await core.next_call()).timeout


async def test_a_client_that_hangs_up_disturbs_nobody_and_leaves_nothing_queued(merger, core):
    def queued():
        return REGISTRY.get_sample_value("tallygate_facade_queued_items", {"queue": "tested"})

    gone, staying = merger.submit(["a"], 1, 5), merger.submit(["b"], 1)
    call = await core.next_call()
    assert queued() == 6

    gone.cancel()
    call.answer()

    assert await staying == ["answer to b"]
    assert queued() == 0
