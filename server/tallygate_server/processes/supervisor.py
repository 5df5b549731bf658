"""Starts child processes, restarts one that dies, and stops them in order.

The supervisor holds the HTTP listeners, so while a facade restarts, connections wait.
"""

import json
import logging
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

import msgspec

from tallygate_server import logs
from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings

_POLL_SEC = 0.02
_STOP_SEC = 20
_MOST_RESTARTS_A_MINUTE = 10
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """A child inherits the block, so from its first moment only we stop it, and in order."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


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
        with theirs, _ctrl_c_blocked():
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "tallygate_server.processes.child", self.role],
                stdin=theirs.fileno(),
                pass_fds=self._listeners,
                env=self._env,
            )
        orders = {"settings": self.settings, "listeners": self._listeners, "first": first}
        self.line.sendall(msgspec.json.encode(orders) + b"\n")

    def has_news(self, within_sec: float) -> bool:
        return bool(select.select([self.line], [], [], within_sec)[0])

    def news(self) -> dict[str, str]:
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
    """A context. After a signal its next wait ends the block, and its end stops the children."""

    def __init__(self) -> None:
        self._children: list[_Child] = []
        self._restarts: deque[float] = deque(maxlen=_MOST_RESTARTS_A_MINUTE)
        self._cleanup = ExitStack()
        self._metrics_dir: Path | None = None
        self._is_signalled = False

    def __enter__(self) -> Self:
        for number in _STOP_SIGNALS:
            signal.signal(number, self._note_signal)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        for role in ("facade", "core"):  # a facade needs the core to finish its requests
            stopping = [child for child in self._children if child.role == role]
            for child in stopping:
                child.process.terminate()
            for child in stopping:
                child.wait()
        self._cleanup.close()
        return kind is _Stopped

    def start_core(self, settings: Settings) -> dict[str, str]:
        # Or glibc gives each of the core's threads a heap, and each heap keeps its own peak.
        env = {"MALLOC_ARENA_MAX": "1", **os.environ}
        self._children.append(core := _Child("core", settings, (), env))
        news = self._wait_until_serving(core)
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
            self._wait_until_serving(facade)

    def watch(self) -> None:
        """Until a signal comes, or a child cannot be kept alive."""
        while True:
            time.sleep(_POLL_SEC)
            self._stop_if_signalled()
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
        self._wait_until_serving(child)

    def _wait_until_serving(self, child: _Child) -> dict[str, str]:
        while True:
            has_news = child.has_news(_POLL_SEC)
            self._stop_if_signalled()  # first, as a signal to the whole group may have ended it
            if has_news:
                return child.news()

    def _note_signal(self, *_: object) -> None:
        # Raising here could leave `Popen.poll` holding the lock that `Popen.wait` needs.
        self._is_signalled = True

    def _stop_if_signalled(self) -> None:
        if self._is_signalled:
            raise _Stopped
