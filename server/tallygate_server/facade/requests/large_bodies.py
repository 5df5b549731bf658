"""Large bodies are decoded in a thread, so that the event loop keeps serving small ones.

Python hands the interpreter back to the loop every millisecond, which cuts the work into
slices with no help from the code that does it. Only a single call into C is never cut, so
such calls must be short: see the limits in `formats/jsontext.py`.
"""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal

LARGE_BYTES = 256 * 1024
_MOST_WAITING_BYTES = 32 * 1024 * 1024
_MOST_OF_ONE_CLIENT = 20 * 1024 * 1024  # which leaves room for another's largest body


@dataclass
class _Line:
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    waiting_bytes: int = 0


class LargeBodies:
    """They take turns, because a parsed body is many times the size that it has on the wire.

    Each client's bodies first wait in a line of their own, so another client's is never behind
    more than one of them. The rate limit cannot see to that: it must inflate a body to judge it.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "large-bodies")
        self._shared = _Line()
        self._of_client: WeakValueDictionary[bytes | None, _Line] = WeakValueDictionary()

    @asynccontextmanager
    async def turn(self, client: bytes | None, wire_bytes: int) -> AsyncIterator[Executor]:
        """`client` is None for all whom a trusted proxy does not name."""
        shared, own = self._shared, self._of_client.setdefault(client, _Line())
        # A small gzip of a large body takes a large body's time, so it takes its room too.
        room = max(wire_bytes, LARGE_BYTES)
        is_over_share = client is not None and own.waiting_bytes + room > _MOST_OF_ONE_CLIENT
        if is_over_share or shared.waiting_bytes + room > _MOST_WAITING_BYTES:
            raise Refusal(pb.REASON_OVERLOADED, "too many large bodies are waiting; try again")
        own.waiting_bytes += room
        shared.waiting_bytes += room
        try:
            async with own.lock, shared.lock:
                yield self._thread
        finally:
            own.waiting_bytes -= room
            shared.waiting_bytes -= room
