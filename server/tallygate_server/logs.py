"""Logs as JSON lines on standard error, with nothing in them that a client sent.

Libraries put peers' addresses and request bytes into their messages and exceptions, so
of theirs only the place is logged, and of any exception only its type and its frames.
"""

import json
import logging
import time
import traceback
from datetime import UTC, datetime
from pathlib import PurePath

_LINES_PER_SEC = 20

log = logging.getLogger("tallygate")


def event(level: int, message: str, *, exc: BaseException | None = None, **fields: object) -> None:
    log.log(level, message, exc_info=exc, extra={"fields": fields})


def configure(process: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter(process))
    if level != "debug":
        handler.addFilter(_Throttle())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(level.upper())


class _JsonFormatter(logging.Formatter):
    def __init__(self, process: str) -> None:
        super().__init__()
        self._process = process

    def format(self, record: logging.LogRecord) -> str:
        ours = record.name == log.name
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "process": self._process,
            "message": record.msg if ours else f"from {record.name}, in {record.funcName}",
            **getattr(record, "fields", {}),
        }
        if record.exc_info and (error := record.exc_info[1]):
            line["error"] = type(error).__name__
            line["frames"] = [
                f"{PurePath(frame.filename).name}:{frame.lineno} {frame.name}"
                for frame in traceback.extract_tb(error.__traceback__)
            ]
        return json.dumps(line)


class _Throttle(logging.Filter):
    """Keeps a flood of refusals from filling the disk. The metrics count every one."""

    def __init__(self) -> None:
        super().__init__()
        self._second = 0
        self._lines: dict[int, int] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._lines = second, {}
        self._lines[record.levelno] = lines = self._lines.get(record.levelno, 0) + 1
        return lines <= _LINES_PER_SEC
