"""Large bodies are decoded in a thread, so that the event loop keeps serving small ones.

Python hands the interpreter back to the loop every millisecond, which cuts the work into
slices with no help from the code that does it. Only a single call into C is never cut, so
such calls must be short: see the limits in `formats/jsontext.py`.
"""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import asynccontextmanager

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal

LARGE_BYTES = 256 * 1024
_MOST_WAITING_BYTES = 32 * 1024 * 1024


class LargeBodies:
    """They take turns, because a parsed body is many times the size that it has on the wire."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "large-bodies")
        self._line = asyncio.Lock()
        self._waiting_bytes = 0

    @asynccontextmanager
    async def turn(self, wire_bytes: int) -> AsyncIterator[Executor]:
        # A small gzip of a large body takes a large body's time, so it takes its room too.
        room = max(wire_bytes, LARGE_BYTES)
        if self._waiting_bytes + room > _MOST_WAITING_BYTES:
            raise Refusal(pb.REASON_OVERLOADED, "too many large bodies are waiting; try again")
        self._waiting_bytes += room
        try:
            async with self._line:
                yield self._thread
        finally:
            self._waiting_bytes -= room
