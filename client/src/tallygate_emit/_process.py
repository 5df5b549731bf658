"""Living in someone else's process: its errors, its threads, its forks and its exit."""

from __future__ import annotations

import atexit
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, Generic, Protocol, TypeVar, cast

_T = TypeVar("_T")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def never_raises(*, instead: object = None) -> Callable[[_Function], _Function]:
    """Covers a call with the wrong arguments too. KeyboardInterrupt is the host's, and passes."""

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def guarded(*arguments: object, **keywords: object) -> object:
            try:
                return function(*arguments, **keywords)
            except Exception:
                return instead

        return cast(_Function, guarded)

    return decorate


class PerProcess(Generic[_T]):
    """A value that a forked child makes anew, so that it meets no lock or work of its parent's."""

    def __init__(self, make: Callable[[], _T]) -> None:
        self._make = make
        self._by_pid: dict[int, _T] = {}

    def get(self) -> _T:
        if (pid := os.getpid()) not in self._by_pid:
            self._by_pid.setdefault(pid, self._make())  # atomic, where a lock could be inherited
            for ancestor in set(self._by_pid) - {pid}:  # whose pid a descendant may be given
                self._by_pid.pop(ancestor, None)
        return self._by_pid[pid]


def start_thread(work: Callable[[], object]) -> threading.Thread | None:
    """None where no thread can start, as in Python 3.12 once the main thread has ended."""
    thread = threading.Thread(target=never_raises()(work), name="tallygate-emit", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


class Unfinished(Protocol):
    timeout_sec: float

    def hurry(self) -> None:
        """Start on whatever was being put off."""

    def finish(self, deadline: float) -> object:
        """Return by this `time.monotonic()`, done or not."""


class _Exit:
    def __init__(self) -> None:
        self.unfinished: set[Unfinished] = set()
        self.has_begun = False
        # A multiprocessing child leaves by os._exit, which skips atexit.
        multiprocessing = sys.modules.get("multiprocessing")
        if multiprocessing and multiprocessing.parent_process():
            from multiprocessing.util import Finalize

            Finalize(None, _finish_all, exitpriority=0)


this_exit = PerProcess(_Exit)


@atexit.register
@never_raises()
def _finish_all() -> None:
    """Every timeout runs from the same moment, so several emitters wait no longer than one."""
    leaving, began = this_exit.get(), time.monotonic()
    if leaving.has_begun:
        return
    leaving.has_begun = True
    unfinished = sorted(leaving.unfinished.copy(), key=lambda work: work.timeout_sec)
    try:
        for work in unfinished:
            work.hurry()
        for work in unfinished:
            work.finish(began + work.timeout_sec)
    except KeyboardInterrupt:  # the user will not wait, but queues are still saved
        with suppress(KeyboardInterrupt):
            for work in unfinished:
                work.finish(began)


class Delivery:
    """Runs `send` in the background. The process waits for it at exit."""

    def __init__(self, send: Callable[[], bool], timeout_sec: float) -> None:
        self.timeout_sec = timeout_sec
        self._send = send
        self._succeeded = False
        self._pid = os.getpid()
        self._ended = threading.Event()
        this_exit.get().unfinished.add(self)
        if not start_thread(self._run):
            self._end()

    def hurry(self) -> None:
        """It is under way already."""

    def finish(self, deadline: float) -> bool:
        """Whether it succeeded."""
        if self._pid == os.getpid():
            self._ended.wait(deadline - time.monotonic())
        return self._succeeded

    def _run(self) -> None:
        try:
            self._succeeded = self._send()
        finally:
            self._end()

    def _end(self) -> None:
        this_exit.get().unfinished.discard(self)
        self._ended.set()
