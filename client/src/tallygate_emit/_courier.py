"""The thread that empties an app's queue folder. It lives only while there is something to send.

It works in rounds. Each round sends all that the folder holds, whichever run put it there.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from tallygate_emit._batches import deliver
from tallygate_emit._http import Reply
from tallygate_emit._process import never_raises, start_thread, this_exit
from tallygate_emit._queue_folder import QueueFolder
from tallygate_emit._schedule import CLOCK_CHECK_SEC, FLUSH_INTERVAL_SEC, Schedule
from tallygate_emit._timing import Clock


class Courier:
    timeout_sec = 0.25  # at exit; the rest of the promised 0.3 s is for waking up late

    def __init__(self, queue: QueueFolder, post: Callable[[str], Reply], clock: Clock) -> None:
        self._queue = queue
        self._post = post
        self._clock = clock
        self._schedule = Schedule(FLUSH_INTERVAL_SEC)
        self._changed = threading.Condition()
        # Calls for a round are numbered. These are the latest made, hurried and answered.
        self._called = self._hurried = self._answered = 0
        self._is_working = self._is_closed = False

    def call(self) -> None:
        """The folder may hold something new."""
        with self._changed:
            if self._called == self._answered:
                self._schedule.filling_since = self._clock()
            self._called += 1
            self._wake()

    def hurry(self) -> None:
        with self._changed:
            if self._hurried < self._called > self._answered:
                self._hurried = self._called
                self._wake()

    def flush(self, deadline: float) -> bool:
        """Gives up at the first failure, or if the server has asked for a longer wait."""
        with self._changed:
            self.hurry()
            last = self._called
            if self._wait_sec() < deadline - time.monotonic():
                self._changed.wait_for(
                    lambda: self._answered >= last or not self._is_hurried(),
                    deadline - time.monotonic(),
                )
            return self._answered >= last

    @never_raises()
    def finish(self, deadline: float) -> None:
        """There is nothing to save: what is unsent has been on disk from the start."""
        try:
            self.flush(deadline)
        finally:
            with self._changed:
                self._is_closed = True
                self._changed.notify_all()
            this_exit.get().unfinished.discard(self)

    def _wake(self) -> None:
        if not (self._is_working or self._is_closed or this_exit.get().has_begun):
            this_exit.get().unfinished.add(self)
            self._is_working = start_thread(self._work) is not None
        self._changed.notify_all()

    def _is_hurried(self) -> bool:
        return self._is_working and self._hurried > self._answered

    def _wait_sec(self) -> float:
        waiting = self._called - self._answered
        return self._schedule.wait_sec(waiting, self._clock(), hurried=self._is_hurried())

    def _work(self) -> None:
        try:
            while last := self._next_round():
                self._end_round(last, self._send_all())
        except Exception:  # the next event starts another thread
            with self._changed:
                self._is_working = False
                self._changed.notify_all()

    def _next_round(self) -> int:
        """The last call that the round will answer, or 0 when the thread is to end."""
        with self._changed:
            while self._called > self._answered and not self._is_closed:
                if not (wait_sec := self._wait_sec()):
                    self._schedule.filling_since = self._clock()
                    return self._called
                self._changed.wait(min(wait_sec, CLOCK_CHECK_SEC))
            self._is_working = False
            this_exit.get().unfinished.discard(self)
            self._changed.notify_all()
            return 0

    def _send_all(self) -> Reply | None:
        for batch in self._queue.batches():
            if self._is_closed:
                return Reply()
            if failure := deliver(batch, self._post, self._queue.remove):
                return failure
        return None

    def _end_round(self, last: int, failure: Reply | None) -> None:
        with self._changed:
            if failure is None:
                self._schedule.succeeded()
                self._answered = last
            else:
                now = self._clock()
                self._schedule.failed(now, failure.retry_after_sec(now))
                self._hurried = 0
            self._changed.notify_all()
