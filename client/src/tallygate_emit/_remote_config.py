"""What `GET /v1/config` tells an installer, kept for as long as it says."""

from __future__ import annotations

import hashlib
import json
import re
from contextlib import suppress
from typing import Any, NamedTuple

from tallygate_emit import _files, _http
from tallygate_emit._timing import Clock, seconds_left

_SAMPLE_BUCKETS = 10_000


class Config(NamedTuple):
    enabled: bool = True
    sample_rate: float = 1.0
    dropped_events: tuple[object, ...] = ()
    ttl_sec: float = 300

    def admits(self, machine_id: str) -> bool:
        """The id is a hash already, so its own digits are the bucket, as in the gateway."""
        digits = re.sub("[^0-9a-fA-F]", "", machine_id.partition(":")[2])
        bucket = int(digits, 16) % _SAMPLE_BUCKETS
        return self.enabled and bucket < self.sample_rate * _SAMPLE_BUCKETS


def _parse(document: dict[str, Any]) -> Config:
    """A field that is missing or unreadable keeps its default."""
    fields: dict[str, Any] = {}
    if isinstance(enabled := document.get("enabled"), bool):
        fields["enabled"] = enabled
    if isinstance(names := document.get("dropped_events"), list):
        fields["dropped_events"] = tuple(names)
    for key in ("sample_rate", "ttl_sec"):
        if type(number := document.get(key)) in (int, float) and 0 <= document[key] < 2**63:
            fields[key] = number
    return Config(**fields)


class RemoteConfig:
    """An install is usually a process of its own, so the cache is a file."""

    def __init__(self, base_url: str, timeout_sec: float, clock: Clock) -> None:
        self.last_known = Config()
        self._url = _http.route(base_url, "/v1/config")
        self._timeout_sec = timeout_sec
        self._clock = clock
        self._asked_at: float | None = None
        digest = hashlib.sha256(ascii(self._url).encode()).hexdigest()[:16]
        self._cache = _files.cache_folder("tallygate", f"config-{digest}.json")

    def current(self) -> Config:
        now = self._clock()
        if not seconds_left(self.last_known.ttl_sec, self._asked_at, now):
            self.last_known, self._asked_at = self._cached(now) or (self._fetch(now), now)
        return self.last_known

    def _cached(self, now: float) -> tuple[Config, float | None] | None:
        with suppress(ValueError, AttributeError):
            config = _parse(json.loads(_files.read(self._cache)))
            if seconds_left(config.ttl_sec, asked_at := _files.modified_at(self._cache), now):
                return config, asked_at
        return None

    def _fetch(self, now: float) -> Config:
        if (document := _http.request(self._url, None, self._timeout_sec).document()) is None:
            return Config()
        _files.write(self._cache, _http.as_json(document), now)
        return _parse(document)
