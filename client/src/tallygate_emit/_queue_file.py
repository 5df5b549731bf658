"""Unsent analytics events as JSONL, in a file that several processes share.

Reading takes nothing out: an event leaves the file only once it is settled, or as the oldest
past the limit. So a crash can repeat an event, which the gateway stores once, but not lose it.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from tallygate_emit import _files

SCHEMA = "analytics.v2"

# The JSON of each event by its id, oldest first.
Events = dict[str, str]


class QueueFile:
    def __init__(self, folder: Path | None, most_events: int) -> None:
        self._path = folder / "queue.jsonl" if folder else None
        self._most_events = most_events

    def load(self) -> Events:
        with suppress(OSError):
            if self._path:
                return self._newest(_read(self._path, *_spills(self._path)))
        return {}

    def update(self, unsent: Events, settled: Collection[str], wait_sec: float) -> bool:
        """Whether the unsent events are on disk now."""
        if self._path is None:
            return False
        with suppress(OSError), _files.turn_at(self._path, wait_sec) as ours:
            if ours and self._merge(self._path, unsent, settled):
                return True
        spill = self._path.with_name(f"queue.{uuid.uuid4().hex}.jsonl")  # the next merge takes it
        return bool(unsent) and _files.write(spill, _lines(unsent))

    def _merge(self, path: Path, unsent: Events, settled: Collection[str]) -> bool:
        spills = _spills(path)
        everyones = _read(path, *spills) | unsent
        kept = self._newest({key: line for key, line in everyones.items() if key not in settled})
        if kept and not _files.write(path, _lines(kept)):
            return False
        for spent in spills if kept else (path, *spills):
            spent.unlink(missing_ok=True)
        return True

    def _newest(self, events: Events) -> Events:
        return dict(list(events.items())[-self._most_events :])


def _spills(path: Path) -> list[Path]:
    return sorted(path.parent.glob("queue.*.jsonl"))


def _lines(events: Events) -> str:
    return "".join(f"{line}\n" for line in events.values())


def _read(*paths: Path) -> Events:
    """Skips a line that is torn, or of another schema: older ones hold raw paths."""
    lines, events = [], {}
    for path in paths:
        with suppress(FileNotFoundError):  # any other fault must not pass for an empty queue
            lines += path.read_text("utf-8", "replace").split("\n")
    for line in lines:
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            if (event := json.loads(line))["schemaVersion"] == SCHEMA:
                events[event["eventId"]] = line
    return events
