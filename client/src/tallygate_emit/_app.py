"""Any product's own events: `POST /v1/events`. An event is scrubbed before it is queued."""

from __future__ import annotations

import hashlib
import os
import re
import time
import uuid
from pathlib import Path

from tallygate_emit import _files, _http, _machine
from tallygate_emit._batches import MAX_QUEUED, within_limit
from tallygate_emit._courier import Courier
from tallygate_emit._endpoint import is_web_url
from tallygate_emit._privacy import error_type, label, scrubbed
from tallygate_emit._process import PerProcess, never_raises
from tallygate_emit._queue_folder import QueueFolder
from tallygate_emit._timing import Clock, duration, timestamp

_TIMEOUT_SEC = 3.0
_LONGEST_NAME = 200
_KEY = re.compile(r"[!-~]+")  # what a header can carry


class App:
    """A product's events, delivered at least once. Exit waits 0.3 s for them at most.

    `key` is what `tallygate app create` printed, and `url` is the gateway. DO_NOT_TRACK=1 and
    `enabled=False` turn it off, and so does FROB_TELEMETRY=off if `name` is "frob".
    """

    _courier: PerProcess[Courier] | None = None

    @never_raises()
    def __init__(
        self,
        name: str,
        version: str,
        *,
        key: str | None,
        url: str | None,
        enabled: bool = True,
        state_dir: str | os.PathLike[str] | None = None,
        timeout_sec: float = _TIMEOUT_SEC,
        clock: Clock = time.time,
    ) -> None:
        if not enabled or _opted_out(name):
            return
        if not (url and is_web_url(url) and key and _KEY.fullmatch(key := key.strip())):
            return
        self._url = _http.route(url, "/v1/events")
        self._headers = {"X-App-Key": key}
        self._timeout_sec = duration(timeout_sec, _TIMEOUT_SEC)
        self._clock = clock
        self._in_ci = _machine.in_ci()
        folder = _own_folder(name, key, state_dir)
        # In each event, since the run that sends it may be of a later version.
        self._source = {
            "installation_id": _installation_id(folder),
            "session_id": uuid.uuid4().hex,
            "app_version": label(version, field="version"),
            "os": _machine.os_name(),
            "arch": _machine.arch(),
            "library": "tallygate-emit",
        }
        self._queue = QueueFolder(folder / "queue" if folder else None, MAX_QUEUED)
        self._courier = PerProcess(lambda: Courier(self._queue, self._post, clock))
        # What earlier runs left goes at once, so that it has the whole of this run to arrive.
        self._courier.get().call()
        self._courier.get().hurry()

    @never_raises()
    def event(self, name: str, /, **props: object) -> None:
        """Record that something happened, such as `app.event("build", cached=True)`."""
        self._record(name, props)

    @never_raises()
    def error(
        self, error: BaseException | str | int, name: str = "error", /, **props: object
    ) -> None:
        """Record an error: an exception's class or a one-word code, and never a message."""
        self._record(name, props, error=error_type(error) or "unknown")

    @never_raises(instead=False)
    def flush(self) -> bool:
        """Send what is queued now, waiting up to the timeout. True if none of it is left."""
        if self._courier is None:
            return False
        return self._courier.get().flush(time.monotonic() + self._timeout_sec)

    @never_raises()
    def close(self) -> None:
        """Do now what a normal exit does: send for 0.3 s at most, and then stop sending."""
        if self._courier is not None:
            self._courier.get().finish(time.monotonic() + Courier.timeout_sec)

    def _record(self, name: str, props: dict[str, object], **more: str) -> None:
        if self._courier is None:
            return
        event = {
            "id": (event_id := uuid.uuid4().hex),
            "name": label(name, _LONGEST_NAME) or "unknown",
            "time": timestamp(self._clock(), "milliseconds"),
            "props": within_limit(
                {"ci": self._in_ci} | scrubbed(props, commands=True), keep=("ci",)
            ),
            **self._source,
            **more,
        }
        self._queue.put(event_id, _http.as_json(event))
        self._courier.get().call()

    def _post(self, events: str) -> _http.Reply:
        return _http.request(self._url, f'{{"events":{events}}}', self._timeout_sec, self._headers)


def _opted_out(name: str) -> bool:
    own_variable = re.sub(r"[^A-Z0-9]", "_", name.upper()) + "_TELEMETRY"
    return _machine.is_on("DO_NOT_TRACK") or _machine.is_off(own_variable)


def _own_folder(name: str, key: str, state_dir: str | os.PathLike[str] | None) -> Path | None:
    """One for each key, or two products of one name would send each other's events."""
    folder = _files.state_folder(name, state_dir)
    return folder / hashlib.sha256(key.encode()).hexdigest()[:12] if folder else None


def _installation_id(folder: Path | None) -> str | None:
    """None if it cannot be kept: a new one in each run would count as a new installation."""
    if folder is None:
        return None
    _files.lasting_id(file := folder / "installation-id")
    return _files.id_in(file)
