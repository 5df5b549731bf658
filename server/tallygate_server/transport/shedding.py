"""Keeps a listener's connections within a number and an amount of memory, by closing some."""

import enum
from collections import OrderedDict
from typing import Protocol

from prometheus_client import Counter

_MOST_CONNECTIONS = 4096
_MOST_BYTES = 80 * 1000 * 1000

_SHED = Counter(
    "tallygate_http_shed_connections",
    "Connections closed to make room for others, by what they were doing",
    ["state"],
)


class State(enum.IntEnum):
    """What a connection is doing, from the one that costs least to cut."""

    IDLE = 0  # also while a request's headers arrive
    RECEIVING = 1
    ANSWERING = 2


class Sheddable(Protocol):
    def state(self) -> State: ...
    def shed(self) -> None: ...


class OpenConnections:
    def __init__(self) -> None:
        # The memory that each holds. The one longest without a request comes first.
        self._bytes_of: OrderedDict[Sheddable, int] = OrderedDict()
        self._bytes = 0
        for state in State:
            _SHED.labels(state.name.lower())  # a series that starts at 1 shows no increase

    def add(self, connection: Sheddable, held_bytes: int) -> None:
        self._bytes_of[connection] = 0
        self.grow(connection, held_bytes)

    def grow(self, connection: Sheddable, more_bytes: int) -> None:
        if connection not in self._bytes_of:
            return
        self._bytes_of[connection] += more_bytes
        self._bytes += more_bytes
        while len(self._bytes_of) > _MOST_CONNECTIONS or self._bytes > _MOST_BYTES:
            victim = self._cheapest(sparing=connection)
            _SHED.labels(victim.state().name.lower()).inc()
            self.remove(victim)
            victim.shed()

    def note_request(self, connection: Sheddable) -> None:
        if connection in self._bytes_of:
            self._bytes_of.move_to_end(connection)

    def remove(self, connection: Sheddable) -> None:
        self._bytes -= self._bytes_of.pop(connection, 0)

    def _cheapest(self, sparing: Sheddable) -> Sheddable:
        """Never the newcomer, or whoever hoards connections could lock everyone out."""
        oldest: dict[State, Sheddable] = {}
        for connection in self._bytes_of:
            if connection is not sparing:
                oldest.setdefault(connection.state(), connection)
                if State.IDLE in oldest:
                    break
        return oldest[min(oldest)]
