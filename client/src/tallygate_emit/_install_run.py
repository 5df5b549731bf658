"""One Lowkey install on the wire: two beacons and a batch, in that order, each tried once."""

from __future__ import annotations

import os
import re
import threading
import time
import uuid
from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

from tallygate_emit import _http, _machine
from tallygate_emit._privacy import label, scrubbed
from tallygate_emit._process import Delivery
from tallygate_emit._remote_config import RemoteConfig
from tallygate_emit._timing import DAY_SEC, Clock, timestamp

# Both leave room for the event that ends the batch, and the second for the envelope.
_MOST_EVENTS = 499
_MOST_EVENT_BYTES = 240_000
_MOST_PROPS = 20
_LONGEST_KEY = 40
_LONGEST_VALUE = 500
_LONGEST_FAILURE = 64
_EVENT_NAME = re.compile(r"[\w.-]{1,64}")
_SYSTEMS = ("linux", "darwin", "windows")


class Installer(NamedTuple):
    version: str
    method: str
    channel: str
    is_test: bool
    on_github: bool
    timeout_sec: float
    clock: Clock


class Failure(NamedTuple):
    kind: str
    exit_code: int


class Run:
    def __init__(self, url: str, installer: Installer) -> None:
        self.pid = os.getpid()
        self.step = ""
        self._url = url
        self._installer = installer
        self._install_id = str(uuid.uuid4())
        self._machine_id = ""
        self._began = installer.clock()
        # Half of the time, so that a config that never comes leaves some for the beacons.
        self._config = RemoteConfig(url, installer.timeout_sec / 2, installer.clock)
        self._lock = threading.RLock()
        self._has_ended = False
        self._events: list[dict[str, object]] = []
        self._event_bytes = 0
        # What the user has chosen so far, which the last beacon and event repeat.
        self._choices = {"method": installer.method}
        self.record("install.started", self._choices)
        self._start = self._latest = Delivery(self._send_start, installer.timeout_sec)

    def record(self, name: str, props: Mapping[str, object]) -> None:
        if not _EVENT_NAME.fullmatch(name):
            return
        event = self._event(name, props)
        size = len(_http.as_json(event)) + 1
        with self._lock:
            if self._has_ended:
                return
            for key in ("method", "pack", "region") if name.startswith("install.") else ():
                if choice := label(props.get(key)):
                    self._choices[key] = choice
            fits = len(self._events) < _MOST_EVENTS and self._event_bytes + size < _MOST_EVENT_BYTES
            if fits and name not in self._config.last_known.dropped_events:
                self._events.append(event)
                self._event_bytes += size

    def end(self, failure: Failure | None) -> None:
        with self._lock:
            if self._has_ended:
                return
            self._has_ended = True
        duration_ms = max(0, round((self._installer.clock() - self._began) * 1000))
        outcome = "failed" if failure else "completed"
        props: dict[str, object] = {"duration_ms": duration_ms, **self._choices}
        beacon = self._beacon(outcome, self._choices["method"], duration_ms)
        if failure:
            step = label(self.step, _LONGEST_FAILURE) or "unknown"
            props |= {"exit_code": failure.exit_code, "step": step}
            beacon |= {"failure_step": step, "failure_class": failure.kind[:_LONGEST_FAILURE]}
        self._events.append(self._event(f"install.{outcome}", props))
        self._latest = Delivery(lambda: self._send_end(beacon), self._installer.timeout_sec)

    def flush(self) -> bool:
        return self._latest.finish(time.monotonic() + self._installer.timeout_sec)

    def _event(self, name: str, props: Mapping[str, object]) -> dict[str, object]:
        flat = (
            (key, _http.as_json(value) if isinstance(value, (dict, list)) else value)
            for key, value in scrubbed(props, commands=True).items()
        )
        fitting = (
            (key, value)
            for key, value in flat
            if len(key) <= _LONGEST_KEY and len(str(value)) <= _LONGEST_VALUE
        )
        return {"t": self._now(), "name": name, "props": dict(islice(fitting, _MOST_PROPS))}

    def _send_start(self) -> bool:
        self._machine_id = _machine.machine_id()
        if not self._config.current().admits(self._machine_id):
            return False
        return self._post("/v1/install", self._beacon("started", self._installer.method, 0))

    def _send_end(self, beacon: dict[str, object]) -> bool:
        taken = [self._start.finish(time.monotonic() + DAY_SEC)]  # its own timeouts end it
        if not (config := self._config.current()).admits(self._machine_id):
            return False
        taken.append(self._post("/v1/install", beacon))
        if events := [e for e in self._events if e["name"] not in config.dropped_events]:
            batch = {"schema": "lowkey.telemetry.v1", "session_id": self._install_id}
            taken.append(self._post("/v1/ingest", {**batch, "events": events}))
        return all(taken)

    def _post(self, path: str, own_fields: dict[str, object]) -> bool:
        installer, system = self._installer, _machine.os_name()
        envelope = own_fields | {
            "sent_at": self._now(),
            "install_id": self._install_id,
            "machine_id": self._machine_id,
            "is_test": installer.is_test,
            "agent": {
                "version": installer.version,
                "channel": installer.channel,
                "os": system if system in _SYSTEMS else "unknown",
                "arch": _machine.arch(otherwise="unknown"),
                "os_version": _machine.kernel_version(),
            },
        }
        url = _http.route(self._url, path)
        return _http.request(url, _http.as_json(envelope), installer.timeout_sec).ok

    def _now(self) -> str:
        return timestamp(self._installer.clock(), "seconds")

    def _beacon(self, outcome: str, method: str, duration_ms: int) -> dict[str, object]:
        return {
            "schema": "lowkey.install.v1",
            # Lowkey's own mark for a CI run, which keeps it out of reports.
            "install_method": "github-actions" if self._installer.on_github else method,
            "outcome": outcome,
            "duration_ms": duration_ms,
            "failure_step": None,
            "failure_class": None,
        }
