"""Bounds what the core holds. Calls wait as compact messages, and few at a time become rows."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from prometheus_client import Gauge

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.common.refusal import Refusal

_MOST_ITEMS = 50_000
_MOST_BYTES = 32 * 1024 * 1024
# Enough to judge one large commit while another is written.
_MOST_ROWS = 4000

_QUEUED = Gauge("tallygate_core_queued_rows", "Items that wait for a commit")


class Backlog:
    def __init__(self) -> None:
        self._items = 0
        self._bytes = 0
        self._rows = 0
        self._line = asyncio.Lock()  # which keeps the order of arrival
        self._room_was_made = asyncio.Event()
        _QUEUED.set_function(lambda: self._items)

    @asynccontextmanager
    async def turn(self, items: int, size_bytes: int) -> AsyncIterator[None]:
        if self._items and (
            self._items + items > _MOST_ITEMS or self._bytes + size_bytes > _MOST_BYTES
        ):
            raise Refusal(pb.REASON_OVERLOADED, "the core's queue is full; try again")
        self._items += items
        self._bytes += size_bytes
        rows = 0
        try:
            async with self._line:
                while self._rows and self._rows + items > _MOST_ROWS:
                    self._room_was_made.clear()
                    await self._room_was_made.wait()
                self._rows += (rows := items)
            yield
        finally:
            self._items -= items
            self._bytes -= size_bytes
            self._rows -= rows
            self._room_was_made.set()
