"""One process's queue of analytics events, and the thread that empties it.

An event stays queued until it is settled: taken with a 2xx, or refused for good. The thread
lives only while there are events.
"""

from __future__ import annotations

import threading
import time
from itertools import islice
from typing import NamedTuple

from tallygate_emit import _http
from tallygate_emit._batches import Batch, deliver
from tallygate_emit._process import never_raises, start_thread, this_exit
from tallygate_emit._queue_file import Events, QueueFile
from tallygate_emit._schedule import BATCH_SIZE, CLOCK_CHECK_SEC, Schedule
from tallygate_emit._timing import Clock

_SHARE_KEPT_FOR_SAVING = 0.2


class Options(NamedTuple):
    url: str
    file: QueueFile
    max_queued: int
    flush_interval_sec: float
    timeout_sec: float
    clock: Clock


class Outbox:
    def __init__(self, options: Options) -> None:
        self.timeout_sec = options.timeout_sec
        self._options = options
        self._schedule = Schedule(options.flush_interval_sec)
        self._changed = threading.Condition()
        self._saving = threading.Lock()
        self._events: Events = {}
        self._ids_in_file: set[str] = set()
        self._hurried_through: str | None = None
        self._is_restoring = self._is_working = self._is_closed = False

    def restore(self) -> None:
        with self._changed:
            self._is_restoring = True
            self._wake()

    def add(self, event_id: str, line: str) -> None:
        with self._changed:
            if not (too_late := self._is_closed or this_exit.get().has_begun):
                if not self._events:
                    self._schedule.filling_since = self._options.clock()
                self._events[event_id] = line
                self._drop_oldest()
                self._wake()
        if too_late:
            self._options.file.update({event_id: line}, (), 0)

    def hurry(self) -> None:
        with self._changed:
            if self._events and not self._is_closed:
                self._hurried_through = next(reversed(self._events))
                self._wake()

    def flush(self, deadline: float) -> bool:
        """Gives up at the first failure, or if the server has asked for a longer wait."""
        with self._changed:
            self._changed.wait_for(lambda: not self._is_restoring, deadline - time.monotonic())
            self.hurry()
            last = next(reversed(self._events), None)
            if last and self._wait_sec() < deadline - time.monotonic():
                self._changed.wait_for(
                    lambda: last not in self._events or not self._is_hurried(),
                    deadline - time.monotonic(),
                )
            return not self._is_restoring and last not in self._events

    @never_raises()
    def finish(self, deadline: float) -> None:
        try:
            self.flush(deadline - self.timeout_sec * _SHARE_KEPT_FOR_SAVING)
        finally:
            with self._changed:
                self._is_closed = True
                self._changed.notify_all()
            self._save((deadline - time.monotonic()) / 2)
            this_exit.get().unfinished.discard(self)

    def _wake(self) -> None:
        if not self._is_working:
            this_exit.get().unfinished.add(self)
            self._is_working = start_thread(self._work) is not None
            self._is_restoring &= self._is_working
        self._changed.notify_all()

    def _is_hurried(self) -> bool:
        return self._is_working and self._hurried_through in self._events

    def _wait_sec(self) -> float:
        now = self._options.clock()
        return self._schedule.wait_sec(len(self._events), now, hurried=self._is_hurried())

    def _drop_oldest(self) -> None:
        while len(self._events) > self._options.max_queued:
            del self._events[next(iter(self._events))]

    def _work(self) -> None:
        try:
            if self._is_restoring:
                self._take_in(self._options.file.load())
            while batch := self._next_batch():
                self._send(batch)
        except Exception:  # the next event starts another thread
            with self._changed:
                self._is_working = self._is_restoring = False
                self._changed.notify_all()

    def _take_in(self, restored: Events) -> None:
        with self._changed:
            if restored:
                self._events = restored | self._events
                self._ids_in_file.update(restored)
                self._schedule.filling_since = None
                self._drop_oldest()
            self._is_restoring = False
            self._changed.notify_all()

    def _next_batch(self) -> Batch:
        with self._changed:
            while self._events and not self._is_closed:
                if not (wait_sec := self._wait_sec()):
                    return list(islice(self._events.items(), BATCH_SIZE))
                self._changed.wait(min(wait_sec, CLOCK_CHECK_SEC))
            self._is_working = False
            if not self._events:
                this_exit.get().unfinished.discard(self)
            self._changed.notify_all()
            return []

    def _send(self, batch: Batch) -> None:
        failure = deliver(batch, self._post, self._settle)
        with self._changed:
            if failure is None:
                self._schedule.succeeded()
            else:
                now = self._options.clock()
                self._schedule.failed(now, failure.retry_after_sec(now))
                self._hurried_through = None
            file_is_spent = self._ids_in_file.isdisjoint(self._events) and bool(self._ids_in_file)
            self._changed.notify_all()
        # Saving after a failure too, an outage that ends in a kill loses only the newest events.
        if failure is not None or file_is_spent:
            self._save(self.timeout_sec)

    def _post(self, body: str) -> _http.Reply:
        return _http.request(self._options.url, body, self.timeout_sec)

    def _settle(self, event_ids: list[str]) -> None:
        with self._changed:
            for event_id in event_ids:
                self._events.pop(event_id, None)

    def _save(self, wait_sec: float) -> None:
        """One at a time where there is time, or the exit would cut the thread's own save short."""
        has_turn = self._saving.acquire(timeout=max(0, wait_sec / 2))
        try:
            self._update_file(wait_sec / 2)
        finally:
            if has_turn:
                self._saving.release()

    def _update_file(self, wait_sec: float) -> None:
        with self._changed:
            unsent = self._events.copy()
            settled = self._ids_in_file - unsent.keys()
            is_news = bool(settled) or not self._ids_in_file.issuperset(unsent)
        if is_news and self._options.file.update(unsent, settled, wait_sec):
            with self._changed:
                self._ids_in_file = (self._ids_in_file - settled) | unsent.keys()
