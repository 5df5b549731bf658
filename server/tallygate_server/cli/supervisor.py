"""Starts child processes, restarts one that dies, and stops them in order.

The supervisor holds the HTTP listeners, so while a facade restarts, connections wait.
"""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import msgspec

from tallygate_server.common import logs
from tallygate_server.common.errors import OperatorError
from tallygate_server.settings import Settings

_POLL_SEC = 0.02
_STOP_SEC = 20
_MOST_RESTARTS_A_MINUTE = 10


class _Child:
    def __init__(
        self, role: str, settings: Settings, listeners: Sequence[socket.socket], env: dict[str, str]
    ) -> None:
        self.role = role
        self.settings = settings
        self._listeners = [listener.fileno() for listener in listeners]
        self._env = env
        self.start(first=True)

    def start(self, *, first: bool) -> None:
        self.line, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "tallygate_server.cli.child", self.role],
                stdin=theirs.fileno(),
                pass_fds=self._listeners,
                env=self._env,
            )
        orders = {"settings": self.settings, "listeners": self._listeners, "first": first}
        self.line.sendall(msgspec.json.encode(orders) + b"\n")

    def news(self) -> dict[str, str]:
        """Wait until it serves."""
        line = b""
        with suppress(OSError), self.line.makefile("rb") as reader:
            line = reader.readline()
        news: dict[str, str] = json.loads(line or "{}")
        if not line or "error" in news:
            raise OperatorError(news.get("error", f"the {self.role} died while it was starting"))
        return news

    def wait(self) -> None:
        try:
            self.process.wait(_STOP_SEC)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


class _Stopped(BaseException):
    pass


class Supervisor:
    """A context. A signal ends its block quietly, and its end stops the children."""

    def __init__(self) -> None:
        self._children: list[_Child] = []
        self._restarts: deque[float] = deque(maxlen=_MOST_RESTARTS_A_MINUTE)
        self._cleanup = ExitStack()
        self._metrics_dir: Path | None = None

    def __enter__(self) -> Self:
        self._on_signal(_raise_stopped)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        self._on_signal(signal.SIG_IGN)
        for role in ("facade", "core"):  # a facade needs the core to finish its requests
            stopping = [child for child in self._children if child.role == role]
            for child in stopping:
                child.process.terminate()
            for child in stopping:
                child.wait()
        self._cleanup.close()
        return kind is _Stopped

    def start_core(self, settings: Settings) -> dict[str, str]:
        self._children.append(core := _Child("core", settings, (), dict(os.environ)))
        news = core.news()
        core.settings = msgspec.structs.replace(settings, grpc=news["grpc"])  # if port 0 was asked
        return news

    def start_facades(self, settings: Settings, listeners: Sequence[socket.socket]) -> None:
        env = dict(os.environ)
        if settings.workers > 1:  # so that any worker can answer /metrics for all
            folder = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="tallygate-"))
            env["PROMETHEUS_MULTIPROC_DIR"], self._metrics_dir = folder, Path(folder)
        for _ in range(settings.workers):
            self._children.append(_Child("facade", settings, listeners, env))
        for facade in self._children[-settings.workers :]:
            facade.news()

    def watch(self) -> None:
        """Until a signal comes, or a child cannot be kept alive."""
        while True:
            time.sleep(_POLL_SEC)
            for child in self._children:
                if (status := child.process.poll()) is not None:
                    logs.event(logging.ERROR, f"the {child.role} died", status=status)
                    self._restart(child)

    def _restart(self, child: _Child) -> None:
        now = time.monotonic()
        if len(self._restarts) == self._restarts.maxlen and now - self._restarts[0] < 60:
            raise OperatorError(f"the {child.role} keeps dying; the log above says why")
        self._restarts.append(now)
        if self._metrics_dir:
            (self._metrics_dir / f"gauge_livesum_{child.process.pid}.db").unlink(missing_ok=True)
        child.line.close()
        child.start(first=False)
        child.news()

    @staticmethod
    def _on_signal(handler: "signal._HANDLER") -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, handler)


def _raise_stopped(*_: object) -> None:
    raise _Stopped
