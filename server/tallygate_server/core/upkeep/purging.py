"""Deletes what is past its time: records, wherever they are, erasures, counts and sign-ins."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial

import msgspec

from tallygate_server import logs
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.kinds.declaration import RecordKind
from tallygate_server.core.upkeep.clock_guard import ClockGuard, Reading
from tallygate_server.core.upkeep.retention import Retention
from tallygate_server.store import config as stored_config
from tallygate_server.store import counts, tokens
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.history import keeping
from tallygate_server.store.tables import Row
from tallygate_server.store.upkeep import deletion, erasures
from tallygate_server.store.writing.spool import Spool
from tallygate_server.store.writing.writer import Writer

_COUNTS_RETENTION = timedelta(counts.KEPT_DAYS)
# How long history allows for a record to reach the database from another core's spool.
_LONGEST_TRANSIT = timedelta(hours=12)
_CLOCK = "retention.clock"


@dataclass
class Deleted:
    counts: dict[RecordKind, int]
    notes: list[str] = field(default_factory=list)


class Purger:
    def __init__(
        self,
        database: Database,
        writer: Writer,
        spool: Spool,
        config: LiveConfig,
        retention: Retention,
        clock: Callable[[], datetime] = lambda: datetime.now(UTC),
        running_sec: Callable[[], float] = time.monotonic,
    ) -> None:
        self._database = database
        self._writer = writer
        self._spool = spool
        self._config = config
        self._retention = retention
        self._clock = clock
        self._running_sec = running_sec
        self._guard: ClockGuard | None = None

    async def purge_now(self) -> Deleted:
        """On the operator's word, which also vouches for the clock."""
        now = self._clock()  # fixed for the run, or it might chase its own cutoff
        self._guard = ClockGuard(Reading(now), self._running_sec)
        spooled = await self._purge_spool(now)
        notes = await self._retention.settle(now)
        await self._save(self._guard.reading)
        return Deleted(await self._purge_database(now, spooled), notes)

    async def purge_by_the_clock(self) -> None:
        now = self._clock()
        guard = self._guard = self._guard or ClockGuard(await self._last(now), self._running_sec)
        was_waiting = guard.reading.leapt_to is not None
        is_believed = guard.believes(now)
        if not is_believed and (not was_waiting or self._config.is_fresh):
            _warn_of_leap(guard.reading, now)
        spooled = await self._purge_spool(now) if is_believed else {}
        await self._retention.settle(now)
        await self._save(guard.reading)
        if is_believed:
            await self._purge_database(now, spooled)

    async def _last(self, now: datetime) -> Reading:
        if stored := self._config.stored.get(_CLOCK):
            return msgspec.convert(stored, Reading)
        # The first release stored no reading, but its counts tell the last day that it worked.
        day = await self._database.look_up(counts.latest_day)
        return Reading(datetime.fromisoformat(f"{day}T23:59:59Z") if day else now)

    async def _save(self, reading: Reading) -> None:
        """Deleting may be what makes room on a full disk, so a failure here must not stop it."""
        with suppress(StoreUnavailable):
            change = {_CLOCK: msgspec.to_builtins(reading)}
            await self._writer.transact(stored_config.update, change)

    async def _purge_spool(self, now: datetime) -> dict[RecordKind, int]:
        """This comes first, since it must be done while the database is away."""
        oldest = self._spool.oldest_receipt
        return {
            kind: await self._spool.delete_where(kind.table, partial(_is_before, instant(cutoff)))
            for kind, cutoff in self._cutoffs(now).items()
            if oldest and oldest < instant(cutoff)
        }

    async def _purge_database(
        self, now: datetime, spooled: dict[RecordKind, int]
    ) -> dict[RecordKind, int]:
        deleted = {kind: spooled.get(kind, 0) for kind in KINDS}
        cutoffs = self._cutoffs(now)
        store = self._database, self._writer
        # All history comes first, since an install is counted from the records of two kinds.
        for kind, cutoff in cutoffs.items():
            await keeping.keep(*store, kind.table, self._times(now, cutoff))
        for kind, cutoff in cutoffs.items():
            deleted[kind] += await deletion.purge(*store, kind.table, cutoff)
            if days := self._retention.history_days:
                await keeping.expire(*store, kind.table, instant(now - timedelta(days))[:10])
        await self._writer.transact(erasures.expire, _erasure_cutoffs(cutoffs))
        await self._writer.transact(counts.delete_before, instant(now - _COUNTS_RETENTION)[:10])
        await self._writer.transact(tokens.delete_expired, instant(now))
        if any(deleted.values()):
            logs.event(logging.INFO, "purged", rows={k.table.name: n for k, n in deleted.items()})
        return deleted

    def _times(self, now: datetime, cutoff: datetime) -> keeping.Times:
        in_transit = instant(now - _LONGEST_TRANSIT)
        settled = min(in_transit, self._spool.oldest_receipt or in_transit)
        return keeping.Times(instant(now)[:10], instant(cutoff), max(settled, instant(cutoff)))

    def _cutoffs(self, now: datetime) -> dict[RecordKind, datetime]:
        return {
            kind: now - timedelta(days) for kind in KINDS if (days := self._retention.days(kind))
        }


def _is_before(cutoff: str, row: Row) -> bool:
    return bool(row["received_at"] < cutoff)


def _erasure_cutoffs(cutoffs: dict[RecordKind, datetime]) -> dict[str, str]:
    """An erasure is remembered for as long as any of its records could have been kept."""
    earliest: dict[str, str] = {}
    for kind, cutoff in cutoffs.items():
        for subject in (kind.table.name, *(place.subject for place in kind.ids)):
            earliest[subject] = min(instant(cutoff), earliest.get(subject, erasures.LATEST))
    return earliest


def _warn_of_leap(reading: Reading, now: datetime) -> None:
    logs.event(
        logging.WARNING,
        "retention waits, since the clock has leapt since the last purge."
        " If the clock is right, `tallygate purge` acts at once",
        leap_days=(now - reading.purged_at).days,
        minutes_left=reading.minutes_left,
    )
