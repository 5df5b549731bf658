"""Keeps automatic retention from believing a clock that has leapt ahead.

A leap looks just like a gateway that was stopped for days. The difference is that a wrong clock
is soon set right, so after either, retention waits for an hour of running time.
"""

import time
from collections.abc import Callable
from datetime import datetime, timedelta

import msgspec

_LEAP = timedelta(days=1)
_WAIT_SEC = 3600


class Reading(msgspec.Struct, frozen=True):
    """What the clock has shown. It is stored, so that a restart changes nothing."""

    purged_at: datetime
    leapt_to: datetime | None = None
    waited_sec: float = 0

    @property
    def minutes_left(self) -> int:
        return round((_WAIT_SEC - self.waited_sec) / 60)


class ClockGuard:
    def __init__(self, last: Reading, running_sec: Callable[[], float] = time.monotonic) -> None:
        self.reading = last
        self._running_sec = running_sec
        self._asked_at = running_sec()

    def believes(self, now: datetime) -> bool:
        last, asked_before = self.reading, self._asked_at
        self._asked_at = self._running_sec()
        waited = 0.0
        if last.leapt_to and abs(now - last.leapt_to) <= _LEAP:  # else this is another leap
            waited = last.waited_sec + self._asked_at - asked_before
        if now - last.purged_at > _LEAP and waited < _WAIT_SEC:
            self.reading = Reading(last.purged_at, now, waited)
            return False
        # Also a time before the last purge: the clock has returned, and may leap again.
        self.reading = Reading(now)
        return True
