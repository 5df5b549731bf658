"""When a heartbeat is due. A stamp file's time is the last delivery, and its text is the id."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable
from pathlib import Path

from tallygate_emit import _files
from tallygate_emit._process import Delivery, PerProcess
from tallygate_emit._timing import DAY_SEC, HOUR_SEC, Clock, seconds_left

_WEEK_SEC = 7 * DAY_SEC
_SHELL_PLUGINS = ("claude-code-plugin", "cursor-plugin", "codex-plugin")

# Shared, because a host may make a Heartbeat for every client that it constructs.
_gates: dict[tuple[str, str, Path | None], Gate] = {}


def gate_of(kind: str, name: str) -> Gate:
    stamp = _stamp_path(kind, name)
    return _gates.setdefault((kind, name, stamp), Gate(stamp, once=kind == "platform"))


def _stamp_path(kind: str, name: str) -> Path | None:
    file = f"{name}-telemetry-last-sent" if kind == "sdk" else f"{name}-telemetry-sent"
    if name in _SHELL_PLUGINS and (path := _files.folder_from("HOME", ".cache", "axonflow", file)):
        return path
    return _files.cache_folder("axonflow", file)


class Gate:
    def __init__(self, stamp: Path | None, *, once: bool) -> None:
        self.delivery: Delivery | None = None
        self._lock = PerProcess(threading.RLock)
        self._stamp = stamp
        self._span_sec = float("inf") if once else _WEEK_SEC
        self._checked_at: float | None = None
        # These two stand in for a stamp that cannot be written.
        self._sent_at: float | None = None
        self._instance_id = str(uuid.uuid4())

    def was_checked_lately(self, now: float) -> bool:
        """For an hour, so that a busy process seldom touches the disk."""
        return seconds_left(HOUR_SEC, self._checked_at, now) > 0

    def check(self, send: Callable[[str], bool], clock: Clock, timeout_sec: float) -> None:
        """In the background, call `send` with the instance id if a ping is due."""
        with self._lock.get():
            if not self.was_checked_lately(now := clock()):
                self.delivery = Delivery(lambda: self._send_if_due(send, clock), timeout_sec)
                self._checked_at = now

    def _send_if_due(self, send: Callable[[str], bool], clock: Clock) -> bool:
        if not self._is_due(clock()):
            return True
        with _files.turn_at(self._stamp) as ours:
            if not ours or not self._is_due(clock()):
                return True
            self._instance_id = _files.id_in(self._stamp) or self._instance_id
            if not send(self._instance_id):
                return False
            if not _files.write(self._stamp, f"{self._instance_id}\n", now := clock()):
                self._sent_at = now
            return True

    def _is_due(self, now: float) -> bool:
        deliveries = (self._sent_at, _files.modified_at(self._stamp))
        return not any(seconds_left(self._span_sec, moment, now) for moment in deliveries)
