"""Spans of time on a wall clock, which can be set back."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime, timezone

Clock = Callable[[], float]

HOUR_SEC = 3600
DAY_SEC = 24 * HOUR_SEC


def seconds_left(span_sec: float, since: float | None, now: float) -> float:
    """A start that lies further ahead than the span is long is not believed."""
    return 0 if since is None else max(0, span_sec - abs(now - since))


def duration(value: object, default: float) -> float:
    """A caller's number of seconds, if a socket or a lock can wait that long."""
    return min(value, DAY_SEC) if isinstance(value, (int, float)) and value > 0 else default


def timestamp(moment: float, precision: str) -> str:
    written = datetime.fromtimestamp(moment, timezone.utc).isoformat(timespec=precision)
    return written.replace("+00:00", "Z")
