"""The `with` block around an installer, and how it reads the way that the block ends."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from types import TracebackType

from tallygate_emit import _files, _http, _machine
from tallygate_emit._install_run import Failure, Installer, Run
from tallygate_emit._privacy import label
from tallygate_emit._process import never_raises
from tallygate_emit._timing import Clock, duration

_TIMEOUT_SEC = 2.0
_INTERRUPTED = 130


class Install:
    """Reports a `with` block as one Lowkey install: started, then completed or failed.

    `url` is the gateway, unless LOWKEY_TELEMETRY_URL names one. LOWKEY_TELEMETRY=0,
    DO_NOT_TRACK=1, the file ~/.lowkey/telemetry-off and `enabled=False` each turn it off. An
    exception leaves the block unchanged.
    """

    _installer: Installer | None = None
    _run: Run | None = None

    @never_raises()
    def __init__(
        self,
        version: str,
        *,
        url: str | None = None,
        enabled: bool = True,
        method: str = "unknown",
        channel: str = "stable",
        test: bool = False,
        timeout_sec: float = _TIMEOUT_SEC,
        clock: Clock = time.time,
    ) -> None:
        if not enabled:
            return
        self._url = url
        self._installer = Installer(
            version=label(version, field="version") or "unknown",
            method=label(method) or "unknown",
            channel=label(channel) or "stable",
            is_test=bool(test) or _machine.is_on("TEST_MODE"),
            on_github=_machine.is_on("GITHUB_ACTIONS"),
            timeout_sec=duration(timeout_sec, _TIMEOUT_SEC),
            clock=clock,
        )

    def __enter__(self) -> Install:
        self._run = None
        with suppress(Exception):
            if self._installer and not _opted_out():
                url = _http.chosen_url("LOWKEY_TELEMETRY_URL", self._url)
                self._run = Run(url, self._installer) if url else None
        return self

    @never_raises()
    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if (run := self._own_run()) and not _opted_out():
            run.end(_failure(error))

    @never_raises()
    def step(self, name: str) -> None:
        """Name what the installer does from now on. A failure reports the last step named."""
        if run := self._own_run():
            run.step = name

    @never_raises()
    def event(self, name: str, /, **props: object) -> None:
        """Queue an event, such as `install.pack_selected`, for the batch at the end."""
        if run := self._own_run():
            run.record(name, props)

    @never_raises()
    def fail(self, exit_code: int = 1) -> None:
        """End the install as failed, for an installer that leaves the block with no exception."""
        if (run := self._own_run()) and not _opted_out():
            run.end(_exited(exit_code or 1))

    @never_raises(instead=False)
    def flush(self) -> bool:
        """Wait for what is being sent, up to the timeout. True if the gateway took all of it."""
        run = self._own_run()
        return run is not None and run.flush()

    def _own_run(self) -> Run | None:
        """A child that is forked inside the block leaves it too, but the install is not its own."""
        return self._run if self._run and self._run.pid == os.getpid() else None


def _opted_out() -> bool:
    has_marker = _files.modified_at(_files.in_home(".lowkey", "telemetry-off")) is not None
    return has_marker or _machine.is_off("LOWKEY_TELEMETRY") or _machine.is_on("DO_NOT_TRACK")


def _failure(error: BaseException | None) -> Failure | None:
    if isinstance(error, SystemExit):
        return _exited(error.code)
    if isinstance(error, KeyboardInterrupt):
        return _exited(_INTERRUPTED)
    return None if error is None else Failure(type(error).__name__, 1)


def _exited(code: object) -> Failure | None:
    status = int(code) if isinstance(code, int) else 0 if code is None else 1  # as sys.exit does
    return Failure(f"exit_{status}", status) if status else None
