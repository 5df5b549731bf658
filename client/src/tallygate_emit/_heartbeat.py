"""The AxonFlow heartbeat: `POST /v1/ping`."""

from __future__ import annotations

import platform
import re
import time
from collections.abc import Iterable
from functools import partial
from itertools import islice
from typing import Literal

from tallygate_emit import _http, _machine
from tallygate_emit._endpoint import classify_endpoint, host_of, is_web_url
from tallygate_emit._privacy import base_url, label
from tallygate_emit._process import never_raises
from tallygate_emit._stamp import Gate, gate_of
from tallygate_emit._timing import Clock, duration

_URL_VARIABLE = "AXONFLOW_CHECKPOINT_URL"
_TIMEOUT_SEC = 3.0
_PROBE_SEC = 2.0
_MOST_FEATURES = 32
_NAME = re.compile(r"[a-z0-9][\w.-]*")  # it becomes part of a file's name


class Heartbeat:
    """An anonymous ping: one in 7 days from an sdk or a plugin, and one ever from a platform.

    `url` is the gateway, unless AXONFLOW_CHECKPOINT_URL names a ping route. `endpoint` is the
    server that the host itself talks to: it is classified and asked for its version, never sent.
    AXONFLOW_TELEMETRY=off and `enabled=False` turn the pings off.
    """

    _gate: Gate | None = None

    @never_raises()
    def __init__(
        self,
        kind: Literal["sdk", "plugin", "platform"],
        name: str,
        version: str,
        *,
        url: str | None = None,
        enabled: bool = True,
        endpoint: str | None = None,
        sandbox: bool = False,
        features: Iterable[str] = (),
        license_tier: str | None = None,
        timeout_sec: float = _TIMEOUT_SEC,
        clock: Clock = time.time,
    ) -> None:
        name = name.strip().lower()
        if not enabled or kind not in ("sdk", "plugin", "platform") or not _NAME.fullmatch(name):
            return
        self._kind = kind
        self._url = _http.route(url, "/v1/ping") if url and is_web_url(url) else None
        self._endpoint = endpoint if isinstance(endpoint, str) else ""
        self._timeout_sec = duration(timeout_sec, _TIMEOUT_SEC)
        self._clock = clock
        self._given = {
            "telemetry_type": kind,
            "component" if kind == "platform" else "sdk": name,
            "sdk_version": label(version, field="version") or "unknown",
            "stream": "sandbox" if sandbox else "heartbeat",
            "features": _features(features),
            "license_tier": label(license_tier),
        }
        self._gate = gate_of(kind, name)

    @never_raises()
    def beat(self) -> None:
        """Ping in the background if it is time. Cheap enough to call on every request."""
        if self._gate is None or self._gate.was_checked_lately(self._clock()):
            return
        url = _http.chosen_url(_URL_VARIABLE, self._url)
        if url and _machine.variable("AXONFLOW_TELEMETRY") != "off":
            self._gate.check(partial(self._ping, url), self._clock, self._timeout_sec)

    @never_raises(instead=False)
    def flush(self) -> bool:
        """Wait for the last `beat`, up to the timeout. True if it pinged or had no need to."""
        delivery = self._gate.delivery if self._gate else None
        return delivery is not None and delivery.finish(time.monotonic() + self._timeout_sec)

    def _ping(self, url: str, instance_id: str) -> bool:
        deadline = time.monotonic() + self._timeout_sec
        ping = self._given | {
            "instance_id": instance_id,
            "os": _machine.os_name(),
            "arch": _machine.arch(),
            "runtime_version": f"python {platform.python_version()}",
            "deployment_mode": self._deployment_mode(),
            "environment_class": _machine.environment_class(),
        }
        if self._kind != "platform":
            ping["endpoint_type"] = classify_endpoint(self._endpoint)
            ping["platform_version"] = self._platform_version()
        body = _http.as_json({key: value for key, value in ping.items() if value})
        return _http.request(url, body, deadline - time.monotonic()).ok

    def _deployment_mode(self) -> str:
        host = host_of(self._endpoint)
        if _machine.variable("AXONFLOW_TRY") == "1" or f".{host}".endswith(".try.getaxonflow.com"):
            return "community_saas"
        return "self_hosted" if host or self._kind == "platform" else "unknown"

    def _platform_version(self) -> str | None:
        if (endpoint := base_url(self._endpoint)) is None:
            return None
        probe_sec = min(_PROBE_SEC, self._timeout_sec * 2 / 3)  # the ping needs time too
        health = _http.request(_http.route(endpoint, "/health"), None, probe_sec).document()
        return label(health.get("version"), field="version") if health else None


@never_raises()
def _features(given: Iterable[str]) -> list[str] | None:
    tags = map(label, [given] if isinstance(given, str) else given)
    return list(filter(None, islice(tags, _MOST_FEATURES)))
