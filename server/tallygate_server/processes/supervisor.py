"""Starts child processes, restarts one that dies, and stops them in order.

The supervisor holds the HTTP listeners, so while a child restarts, connections wait.
"""

import logging
import signal
import socket
import time
from collections import deque
from contextlib import ExitStack
from typing import Self

import msgspec

from tallygate_server import logs
from tallygate_server.errors import OperatorError
from tallygate_server.processes.spawning import Child
from tallygate_server.settings import Settings
from tallygate_server.transport.renewal import tls_stamp

_POLL_SEC = 0.02
_RENEWAL_CHECK_SEC = 1
_RENEWAL_RETRY_SEC = 60
_MOST_RESTARTS_A_MINUTE = 10
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class _Stopped(BaseException):
    pass


class _Renewal:
    """Says when to take up new TLS files: once they have stopped changing."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._in_use = self._seen = tls_stamp(settings)
        self._check_at = self._try_at = 0.0

    def is_due(self) -> bool:
        if (now := time.monotonic()) < self._check_at:
            return False
        self._check_at = now + _RENEWAL_CHECK_SEC
        before, self._seen = self._seen, tls_stamp(self._settings)
        if self._seen != before:
            self._try_at = 0
        elif self._seen != self._in_use and now >= self._try_at:
            self._try_at = now + _RENEWAL_RETRY_SEC
            return True
        return False

    def done(self) -> None:
        self._in_use = self._seen


class Supervisor:
    """A context. After a signal its next wait ends the block, and its end stops the children."""

    _settings: Settings
    _renewal: _Renewal

    def __init__(self) -> None:
        self._children: list[Child] = []
        self._restarts: deque[float] = deque(maxlen=_MOST_RESTARTS_A_MINUTE)
        self._cleanup = ExitStack()
        self._is_signalled = False

    def __enter__(self) -> Self:
        for number in _STOP_SIGNALS:
            signal.signal(number, self._note_signal)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        for is_core in (False, True):  # the others need the core to finish their requests
            stopping = [child for child in self._children if (child.role == "core") == is_core]
            for child in stopping:
                child.process.terminate()
            for child in stopping:
                child.wait()
        self._cleanup.close()
        return kind is _Stopped

    def start(
        self, settings: Settings, http: socket.socket, admin: socket.socket, *, with_core: bool
    ) -> dict[str, str]:
        """Returns the core's news, once every child serves."""
        self._settings, self._renewal = settings, _Renewal(settings)
        news = {}
        core = self._spawn("core") if with_core else None
        # The others load their code beside the core, and get their orders once it serves.
        others, asking_ends = [], []
        for _ in range(settings.workers):
            line = socket.socketpair(type=socket.SOCK_DGRAM)  # see transport/metric_lines.py
            asking, answering = map(self._cleanup.enter_context, line)
            asking_ends.append(asking)
            others.append(self._spawn("facade", http, answering))
        others.append(self._spawn("dashboard", admin, *asking_ends))
        if core:
            core.give_orders(settings, "start")
            news = self._wait_until_serving(core)
            # These facades have the core's own token file. The setting is meant for commands.
            self._settings = msgspec.structs.replace(settings, grpc=news["grpc"], token="")
        for child in others:
            child.give_orders(self._settings, "start")
        for child in others:
            self._wait_until_serving(child)
        return news

    def watch(self) -> None:
        """Until a signal comes, or a child cannot be kept alive."""
        while True:
            time.sleep(_POLL_SEC)
            self._stop_if_signalled()
            for child in self._children.copy():
                if (status := child.process.poll()) is not None:
                    self._children.remove(child)
                    child.wait()
                    if not child.is_dismissed:
                        logs.event(logging.ERROR, f"the {child.role} died", status=status)
                        self._restart(child)
            if self._renewal.is_due():
                self._take_up_tls_files()

    def _spawn(self, role: str, *sockets: socket.socket) -> Child:
        self._children.append(child := Child(role, sockets))
        return child

    def _restart(self, dead: Child) -> None:
        now = time.monotonic()
        if len(self._restarts) == self._restarts.maxlen and now - self._restarts[0] < 60:
            raise OperatorError(f"the {dead.role} keeps dying; the log above says why")
        self._restarts.append(now)
        child = self._spawn(dead.role, *dead.sockets)
        child.give_orders(self._settings, "restart")
        self._wait_until_serving(child)

    def _take_up_tls_files(self) -> None:
        """A gRPC client cannot change its files, so a new process relieves each one."""
        for old in self._children.copy():
            if old.role == "core" or old.is_dismissed:  # a gRPC server can
                continue
            new = self._spawn(old.role, *old.sockets)
            new.give_orders(self._settings, "renewal")
            try:
                self._wait_until_serving(new)
            except OperatorError as error:
                new.dismiss()
                logs.event(logging.ERROR, f"the new TLS files are not in use: {error}")
                return
            old.dismiss()
        self._renewal.done()
        logs.event(logging.INFO, "the new TLS files are in use")

    def _wait_until_serving(self, child: Child) -> dict[str, str]:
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
