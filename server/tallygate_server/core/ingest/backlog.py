"""Bounds what the core holds. Calls wait in a compact form, and few at a time take a larger one."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from prometheus_client import Gauge

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal


class Backlog:
    """Amounts are in any one unit. A call that is alone passes, however large.

    `set_aside` is further room, outside the line, so that small calls need not wait for large ones.
    """

    def __init__(self, gauge: Gauge, *, most_held: int, most_at_work: int, set_aside: int) -> None:
        self._free_aside = set_aside
        self._most_held = most_held
        self._most_at_work = most_at_work
        self._held = 0
        self._at_work = 0
        self._line = asyncio.Lock()  # which keeps the order of arrival
        self._room_was_made = asyncio.Event()
        gauge.set_function(lambda: self._held + set_aside - self._free_aside)

    def turn(self, amount: int) -> AbstractAsyncContextManager[None]:
        return self._aside(amount) if amount <= self._free_aside else self._in_line(amount)

    @asynccontextmanager
    async def _aside(self, amount: int) -> AsyncIterator[None]:
        self._free_aside -= amount
        try:
            yield
        finally:
            self._free_aside += amount

    @asynccontextmanager
    async def _in_line(self, amount: int) -> AsyncIterator[None]:
        if self._held and self._held + amount > self._most_held:
            raise Refusal(pb.REASON_OVERLOADED, "the core's queue is full; try again")
        self._held += amount
        begun = 0
        try:
            async with self._line:
                while self._at_work and self._at_work + amount > self._most_at_work:
                    self._room_was_made.clear()
                    await self._room_was_made.wait()
                self._at_work += (begun := amount)
            yield
        finally:
            self._held -= amount
            self._at_work -= begun
            self._room_was_made.set()
