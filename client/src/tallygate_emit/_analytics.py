"""analytics.v2 events: `POST /collect`. An event is made fit to leave before it is queued."""

from __future__ import annotations

import hashlib
import os
import socket
import sys
import time
import uuid
from typing import Any

from tallygate_emit import _files, _http, _machine
from tallygate_emit._batches import MAX_QUEUED, within_limit
from tallygate_emit._outbox import Options, Outbox
from tallygate_emit._privacy import PLAIN_WORD, error_type, label, scrubbed
from tallygate_emit._process import PerProcess, never_raises
from tallygate_emit._queue_file import SCHEMA, QueueFile
from tallygate_emit._schedule import FLUSH_INTERVAL_SEC
from tallygate_emit._timing import Clock, duration, timestamp

_TIMEOUT_SEC = 3.0
# The properties that classify an event, by their keyword here and their name on the wire.
_ERROR_FIELDS = {
    "module": "module",
    "loop_stage": "loopStage",
    "owner_module": "ownerModule",
    "execution_kind": "executionKind",
    "phase": "phase",
    "error_category": "errorCategory",
    "code": "code",
    "tool_name": "toolName",
}
_WIRE_NAMES = _ERROR_FIELDS | {"provider_base_url": "providerBaseUrl"}


class Analytics:
    """Usage events, delivered at least once. What is unsent at exit goes at the next start.

    `app` names the folder that keeps the queue and the ids. `url` is the gateway, unless
    ANALYTICS_BASE_URL names one. DO_NOT_TRACK=1 and `enabled=False` turn it off.
    """

    _outbox: PerProcess[Outbox] | None = None

    @never_raises()
    def __init__(
        self,
        app: str,
        version: str,
        *,
        url: str | None = None,
        enabled: bool = True,
        deployment_mode: str = "unknown",
        commit_hash: str = "unknown",
        installation_id: str | None = None,
        instance_id: str | None = None,
        state_dir: str | os.PathLike[str] | None = None,
        max_queued: int = MAX_QUEUED,
        flush_interval_sec: float = FLUSH_INTERVAL_SEC,
        timeout_sec: float = _TIMEOUT_SEC,
        clock: Clock = time.time,
    ) -> None:
        url = _http.chosen_url("ANALYTICS_BASE_URL", url)
        if not enabled or url is None or _machine.is_on("DO_NOT_TRACK"):
            return
        folder = _files.state_folder(app, state_dir)
        # The seed never leaves, so nobody can test a guess at the host's name or at a path.
        seed = _files.lasting_id(folder / "seed" if folder else None)
        self._clock = clock
        self._sender = {
            "installationId": _given_id(installation_id) or _digest(seed),
            "instanceId": _given_id(instance_id) or _digest(seed, socket.gethostname(), sys.prefix),
            "deploymentMode": label(deployment_mode) or "unknown",
            "commitHash": label(commit_hash, field="commit") or "unknown",
            "appVersion": label(version, field="version") or "unknown",
            "platform": sys.platform,
        }
        most = max_queued if isinstance(max_queued, int) and max_queued > 0 else MAX_QUEUED
        options = Options(
            url=_http.route(url, "/collect"),
            file=QueueFile(folder, most),
            max_queued=most,
            flush_interval_sec=duration(flush_interval_sec, FLUSH_INTERVAL_SEC),
            timeout_sec=duration(timeout_sec, _TIMEOUT_SEC),
            clock=clock,
        )
        self._outbox = PerProcess(lambda: Outbox(options))
        self._outbox.get().restore()

    @never_raises()
    def feature_used(
        self,
        module: str,
        loop_stage: str = "module_event",
        *,
        session: object = None,
        **properties: object,
    ) -> None:
        """Queue a use of a feature. Only a hash of `session` is sent."""
        self._queue("feature_used", session, _on_the_wire(module, loop_stage, properties))

    @never_raises()
    def error_occurred(
        self,
        module: str,
        loop_stage: str = "module_event",
        *,
        session: object = None,
        code: str | int | BaseException | None = None,
        **properties: object,
    ) -> None:
        """Queue an error. Only its classification is sent: of an exception, the class's name."""
        properties["code"] = error_type(code)
        given = _on_the_wire(module, loop_stage, properties)
        kept = {name: text for name in _ERROR_FIELDS.values() if (text := label(given.get(name)))}
        self._queue("error_occurred", session, {"errorCategory": "runtime_error"} | kept)

    @never_raises(instead=False)
    def flush(self) -> bool:
        """Send what is queued now, waiting up to the timeout. True if none of it is left."""
        if self._outbox is None:
            return False
        outbox = self._outbox.get()
        return outbox.flush(time.monotonic() + outbox.timeout_sec)

    @never_raises()
    def close(self) -> None:
        """Flush, save the rest and stop sending. A normal exit does this by itself."""
        if self._outbox is not None:
            outbox = self._outbox.get()
            outbox.finish(time.monotonic() + outbox.timeout_sec)

    def _queue(self, name: str, session: object, properties: dict[str, Any]) -> None:
        if self._outbox is None:
            return
        event_id = str(uuid.uuid4())
        event = {
            "schemaVersion": SCHEMA,
            "eventId": event_id,
            "eventName": name,
            "occurredAt": timestamp(self._clock(), "milliseconds"),
            **self._sender,
            "properties": within_limit(properties, keep=("module", "loopStage")),
        }
        # Salted, or every installation's session "1" would be the same session.
        if session is not None and (digest := _digest(self._sender["installationId"], session)):
            event["sessionId"] = digest
        self._outbox.get().add(event_id, _http.as_json(event))


@never_raises(instead="")
def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii([str(part) for part in parts]).encode()).hexdigest()[:24]


@never_raises()
def _given_id(value: object) -> str | None:
    """As it is, unless it has a private shape, or the gateway would refuse it."""
    if value is None or value == "":
        return None
    text = str(value)
    return text if PLAIN_WORD.fullmatch(text) and label(text, field="id") else _digest(value)


def _on_the_wire(module: object, loop_stage: object, given: dict[str, object]) -> dict[str, Any]:
    named = {_WIRE_NAMES.get(key, key): value for key, value in given.items()}
    required = {"module": label(module) or "unknown", "loopStage": label(loop_stage) or "unknown"}
    return scrubbed(named) | required
