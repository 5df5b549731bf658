"""Counts every outcome, for the metrics at once and for the database once a second."""

import asyncio
import re
from collections import Counter

import prometheus_client

from tallygate_server.core.ingest.keeper import Keeper
from tallygate_server.core.kinds.declaration import Verdict
from tallygate_server.core.privacy.changes import sample
from tallygate_server.refusal import Refusal
from tallygate_server.store import counts
from tallygate_server.store.database import StoreUnavailable

_FIELD_NAME = re.compile(r"[A-Za-z_.]{0,40}")
ITEMS = prometheus_client.Counter(
    "tallygate_core_items", "Items by how they ended", ["route", "outcome", "reason"]
)


class Tally:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper
        self._counts: Counter[counts.Key] = Counter()
        self._keys = counts.BoundedKeys()
        self._flushing = asyncio.Lock()

    def accepted(self, day: str, route: str, outcome: str, count: int) -> None:
        if count:
            self._counts[counts.Key(day, route, outcome)] += count
            ITEMS.labels(route, outcome, "").inc(count)

    def refused(self, day: str, route: str, refusal: Refusal, version: str, count: int = 1) -> None:
        outcome = "dropped" if refusal.by_policy else "rejected"
        field = refusal.field if _FIELD_NAME.fullmatch(refusal.field) else counts.OTHER
        key = counts.Key(day, route, outcome, refusal.name, field, version, refusal.value)
        self._counts[self._keys.fold(_shown(key))] += count
        ITEMS.labels(route, outcome, refusal.name).inc(count)

    def changed(self, day: str, route: str, verdict: Verdict) -> None:
        for key in change_keys(day, route, verdict):
            self._counts[self._keys.fold(key)] += 1

    async def flush(self) -> None:
        # Cancelled halfway, it could not know whether its counts were saved.
        await asyncio.shield(self._save())

    async def _save(self) -> None:
        async with self._flushing:
            if not self._counts:
                return
            pending, self._counts, self._keys = self._counts, Counter(), counts.BoundedKeys()
            try:
                await self._keeper.keep_counts(pending)
            except StoreUnavailable:
                for key, count in pending.items():
                    self._counts[self._keys.fold(key)] += count
                raise


def change_keys(day: str, route: str, verdict: Verdict) -> list[counts.Key]:
    """What is counted of an item, once it is known to be new, for not being stored as sent."""
    version = verdict.client_version
    return [
        _shown(counts.Key(day, route, each.outcome, each.rule, each.field, version, each.value))
        for each in verdict.changes
    ]


def _shown(key: counts.Key) -> counts.Key:
    return counts.Key(*key[:5], sample(key.client_version), sample(key.value))
