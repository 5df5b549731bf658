"""Merges concurrent requests into shared gRPC calls, and rides out a core that is away.

There is no timer: a call takes whatever gathered while the last one was in flight. Every
item has a key, so a call whose answer was lost can be sent again, to any core.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import grpc
from prometheus_client import Gauge

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.forwarding.link import Link, Stubs
from tallygate_server.refusal import Refusal
from tallygate_server.transport.rpc import refusal_from

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# The last try starts just after 1.5 s, and its answer still beats a client's 2 s timeout.
_PATIENCE_SEC = 1.55
_LAST_TRY_SEC = 0.25
_RETRY_PAUSE_SEC = 0.02
# A core that is at work on a large call is not away.
_WORK_SEC_PER_BYTE = 2 / 2**20
# A core judges a second call while it commits the first, but a call costs as much as 20 items.
_WORTH_A_SECOND_CALL = 100
_LARGE_ITEMS = 500
_LARGE_BYTES = 128 * 1024
_CALL_ITEMS = 2000
_CALL_BYTES = 1024 * 1024
_MOST_QUEUED_ITEMS = 20_000
_MOST_QUEUED_BYTES = 16 * 1024 * 1024

_QUEUED = Gauge("tallygate_facade_queued_items", "Items that wait for the core's answer", ["queue"])


@dataclass(slots=True)
class _Request(Generic[Item, Answer]):
    items: Sequence[Item]
    weight: int
    size_bytes: int
    last_try_at: float
    answers: asyncio.Future[Sequence[Answer]]


# Gets a core, the items and a timeout, and returns an answer for each item.
Call = Callable[[Stubs, list[Item], float], Awaitable[Sequence[Answer]]]


class Merger(Generic[Item, Answer]):
    """Small and large requests have a queue each, so that no small one waits for a large one."""

    def __init__(self, name: str, link: Link, call: Call[Item, Answer]) -> None:
        self._small, self._large = _Queue(link, call), _Queue(link, call)
        _QUEUED.labels(name).set_function(lambda: self._small.weight + self._large.weight)

    def submit(
        self, items: Sequence[Item], size_bytes: int, weight: int = 0
    ) -> Awaitable[Sequence[Answer]]:
        """`weight` is how many records the items hold, if more than one each."""
        weight = weight or len(items)
        is_large = weight >= _LARGE_ITEMS or size_bytes >= _LARGE_BYTES
        return (self._large if is_large else self._small).submit(items, size_bytes, weight)


class _Queue(Generic[Item, Answer]):
    def __init__(self, link: Link, call: Call[Item, Answer]) -> None:
        self._link = link
        self._call = call
        self._loop = asyncio.get_running_loop()  # each look-up is a system call
        self._waiting: deque[_Request[Item, Answer]] = deque()
        self._senders: set[asyncio.Task[None]] = set()
        self._sender_starting = False
        self.weight = 0
        self._bytes = 0

    def submit(
        self, items: Sequence[Item], size_bytes: int, weight: int
    ) -> Awaitable[Sequence[Answer]]:
        if self.weight and (
            self.weight + weight > _MOST_QUEUED_ITEMS
            or self._bytes + size_bytes > _MOST_QUEUED_BYTES
        ):
            raise Refusal(pb.REASON_OVERLOADED, "the queue to the core is full; try again")
        self.weight += weight
        self._bytes += size_bytes
        answers = self._loop.create_future()
        last_try_at = time.monotonic() + _PATIENCE_SEC
        self._waiting.append(_Request(items, weight, size_bytes, last_try_at, answers))
        is_busy = self.weight >= _WORTH_A_SECOND_CALL or self._bytes >= _LARGE_BYTES
        calls = len(self._link.cores.channels) * (2 if is_busy else 1)
        if not self._sender_starting and len(self._senders) < calls:
            self._sender_starting = True
            self._senders.add(asyncio.create_task(self._send_while_needed()))
        return answers

    async def _send_while_needed(self) -> None:
        self._sender_starting = False
        try:
            while group := self._next_group():
                await self._send(group)
        finally:
            self._senders.discard(asyncio.current_task())

    def _next_group(self) -> list[_Request[Item, Answer]]:
        group: list[_Request[Item, Answer]] = []
        now, weight, size_bytes = time.monotonic(), 0, 0
        while self._waiting:
            request = self._waiting[0]
            if request.last_try_at < now:
                message = "the core or its database is away; try again"
                self._finish(self._waiting.popleft(), Refusal(pb.REASON_UNAVAILABLE, message))
                continue
            weight += request.weight
            size_bytes += request.size_bytes
            if group and (weight > _CALL_ITEMS or size_bytes > _CALL_BYTES):
                break
            group.append(self._waiting.popleft())
        return group

    async def _send(self, group: list[_Request[Item, Answer]]) -> None:
        items = [item for request in group for item in request.items]
        deadline = min(request.last_try_at for request in group) + _LAST_TRY_SEC
        deadline += sum(request.size_bytes for request in group) * _WORK_SEC_PER_BYTE
        try:
            answers = await self._call(self._link.pick(), items, deadline - time.monotonic())
        except Exception as error:
            await self._retry_or_fail(group, error)
            return
        # A turn later, so that the next call leaves first and the core works while we reply.
        self._loop.call_soon(self._hand_out, group, answers)

    def _hand_out(self, group: list[_Request[Item, Answer]], answers: Sequence[Answer]) -> None:
        start = 0
        for request in group:
            self._finish(request, answers[start : (start := start + len(request.items))])

    async def _retry_or_fail(self, group: list[_Request[Item, Answer]], error: Exception) -> None:
        if isinstance(error, grpc.RpcError):
            error = self._link.explain(refusal_from(error))
        if isinstance(error, Refusal) and error.reason in (
            pb.REASON_UNAVAILABLE,
            pb.REASON_OVERLOADED,
        ):
            await asyncio.sleep(_RETRY_PAUSE_SEC)
            self._waiting.extendleft(reversed(group))
            return
        for request in group:
            self._finish(request, error)

    def _finish(self, request: _Request[Item, Answer], end: Sequence[Answer] | Exception) -> None:
        self.weight -= request.weight
        self._bytes -= request.size_bytes
        if request.answers.done():
            return
        if isinstance(end, Exception):
            request.answers.set_exception(end)
        else:
            request.answers.set_result(end)
