"""An app's unsent events, one in each file of a folder that several processes share.

Nothing is rewritten and nothing is locked. A file appears whole, and goes only once its event is
settled or is the oldest past the limit. So runs that overlap or are killed can send an event
twice, which the gateway stores once, but cannot lose it.
"""

from __future__ import annotations

import json
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

from tallygate_emit import _files
from tallygate_emit._batches import Batch

_BATCH_BYTES = 128 * 1024
_TRIM_EVERY = 500


class QueueFolder:
    def __init__(self, path: Path | None, most_events: int) -> None:
        self._path = path
        self._most_events = most_events
        self._unwritten: dict[str, str] = {}  # what the disk would not take, by file name
        self._puts = count(1)

    def put(self, event_id: str, line: str) -> None:
        name = f"{time.time_ns():020d}-{event_id}.json"
        # What the system has taken outlives the process. Waiting for the disk would hold the host.
        if not _files.write(self._file(name), line, sync=False):
            self._unwritten[name] = line
        if next(self._puts) % _TRIM_EVERY == 0:
            self._trim()

    def batches(self) -> Iterator[Batch]:
        """All that is queued now, by file name, the newest first.

        A short run may end before each answer from a distant gateway. If the oldest went first,
        such runs would repeat them for ever and never get to the rest.
        """
        batch: Batch = []
        size = 0
        for name in self._trim():
            if line := self._read(name):
                batch.append((name, line))
                if (size := size + len(line)) >= _BATCH_BYTES:
                    yield batch
                    batch, size = [], 0
        if batch:
            yield batch

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            if not self._unwritten.pop(name, None) and (file := self._file(name)):
                with suppress(OSError):
                    file.unlink()

    def _file(self, name: str) -> Path | None:
        return self._path / name if self._path else None

    def _trim(self) -> list[str]:
        """The names that stay, the newest first. A killed run's draft counts as the oldest."""
        names = list(self._unwritten)
        with suppress(OSError):
            names += os.listdir(self._path) if self._path else ()  # noqa: PTH208 (far quicker)
        names.sort(reverse=True)
        self.remove(names[self._most_events :])
        return [name for name in names[: self._most_events] if name.endswith(".json")]

    def _read(self, name: str) -> str | None:
        if (file := self._file(name)) is None or name in self._unwritten:
            return self._unwritten.get(name)
        try:
            json.loads(line := file.read_text("ascii"))
        except OSError:  # most often, another run has just delivered it
            return None
        except (ValueError, RecursionError):  # torn by a power cut
            self.remove([name])
            return None
        return line
