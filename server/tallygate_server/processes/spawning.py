"""A child process as its supervisor sees it. `child.py` is the other side."""

import json
import os
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Literal

import msgspec

from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings

_STOP_SEC = 20


def forget_inherited_metrics_folder() -> None:
    """Another program's variable would make prometheus_client keep our metrics in its files.

    The library reads it once, when it is imported.
    """
    for name in ("PROMETHEUS_MULTIPROC_DIR", "prometheus_multiproc_dir"):
        os.environ.pop(name, None)


class Child:
    """It starts at once and loads its code, then waits for its orders."""

    def __init__(self, role: str, sockets: Sequence[socket.socket]) -> None:
        self.role = role
        self.sockets = sockets
        self.is_dismissed = False
        self._numbers = [each.fileno() for each in sockets]
        self._line, theirs = socket.socketpair()
        forget_inherited_metrics_folder()
        with theirs, _ctrl_c_blocked():
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "tallygate_server.processes.child", role],
                stdin=theirs.fileno(),
                pass_fds=self._numbers,
                # Or glibc gives each thread a heap, and each heap keeps its own peak.
                env={"MALLOC_ARENA_MAX": "1", **os.environ},
            )

    def give_orders(
        self, settings: Settings, occasion: Literal["start", "restart", "renewal"]
    ) -> None:
        orders = {"settings": settings, "sockets": self._numbers, "occasion": occasion}
        with suppress(ConnectionError):  # `news` explains a child that is dead already
            self._line.sendall(msgspec.json.encode(orders) + b"\n")

    def has_news(self, within_sec: float) -> bool:
        return bool(select.select([self._line], [], [], within_sec)[0])

    def news(self) -> dict[str, str]:
        line = b""
        with suppress(OSError), self._line.makefile("rb") as reader:
            line = reader.readline()
        news: dict[str, str] = json.loads(line or "{}")
        if not line or "error" in news:
            raise OperatorError(news.get("error", f"the {self.role} died while it was starting"))
        return news

    def dismiss(self) -> None:
        """It finishes its requests, and is not restarted."""
        self.is_dismissed = True
        self.process.terminate()

    def wait(self) -> None:
        try:
            self.process.wait(_STOP_SEC)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self._line.close()


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """A child inherits the block, so from its first moment only we stop it, and in order."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
