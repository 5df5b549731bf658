"""When the next batch of events is due."""

from __future__ import annotations

import random

from tallygate_emit._timing import HOUR_SEC, seconds_left

BATCH_SIZE = 20
FLUSH_INTERVAL_SEC = 5.0
CLOCK_CHECK_SEC = 1  # a wait is cut into these, since the wall clock can jump

_LONGEST_BACKOFF_SEC = 300
_jitter = random.SystemRandom()  # not the host's generator, which it may have seeded


class Schedule:
    def __init__(self, flush_interval_sec: float) -> None:
        self.filling_since: float | None = None  # None if what is queued is overdue
        self._flush_interval_sec = flush_interval_sec
        self._failed_at: float | None = None
        self._ceiling_sec = self._backoff_sec = self._retry_after_sec = 0.0

    def wait_sec(self, queued: int, now: float, *, hurried: bool) -> float:
        """Hurrying skips our own backoff, but not the wait that the server asked for."""
        asked = seconds_left(self._retry_after_sec, self._failed_at, now)
        if hurried:
            return asked
        if self._failed_at is not None:
            return max(asked, seconds_left(self._backoff_sec, self._failed_at, now))
        if queued >= BATCH_SIZE:
            return 0
        return seconds_left(self._flush_interval_sec, self.filling_since, now)

    def failed(self, now: float, retry_after_sec: float) -> None:
        self.filling_since = None
        self._failed_at = now
        self._ceiling_sec = min(max(1, 2 * self._ceiling_sec), _LONGEST_BACKOFF_SEC)
        self._backoff_sec = self._ceiling_sec * _jitter.uniform(0.5, 1)
        self._retry_after_sec = min(retry_after_sec, HOUR_SEC)

    def succeeded(self) -> None:
        self._failed_at = None
        self._ceiling_sec = 0
