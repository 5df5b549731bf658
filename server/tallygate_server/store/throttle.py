"""Makes long jobs give way to ingest, in proportion to how busy ingest is.

They share its processor, its GIL and its disk. At 100 records a second a job
hardly pauses; from 1,500 a second on, it runs a quarter of the time.
"""

import time
from collections.abc import Callable

_OWED_SEC_PER_ROW = 500e-6
_MOST_OWED_SEC = 1.0
_MOST_PAUSE_PER_WORK = 3


class Throttle:
    def __init__(self, rows_committed: Callable[[], int]) -> None:
        self._rows_committed = rows_committed
        self._rows = rows_committed()
        self._owed_sec = 0.0
        self._resumed_at = time.monotonic()

    def pause_sec(self) -> float:
        """How long to sleep before the job's next step."""
        now, rows = time.monotonic(), self._rows_committed()
        owed = min(self._owed_sec + (rows - self._rows) * _OWED_SEC_PER_ROW, _MOST_OWED_SEC)
        pause = min(owed, max(0, now - self._resumed_at) * _MOST_PAUSE_PER_WORK)
        self._rows, self._owed_sec, self._resumed_at = rows, owed - pause, now + pause
        return pause
