"""Moves what waits in the spool into the database. Every step is safe to repeat.

Rows go in by their keys. Their counts follow in a transaction that also marks them as counted,
and only then do they leave the spool.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from itertools import compress

from tallygate_server import logs
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.ingest import tally
from tallygate_server.core.ingest.reserve import Reserve
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.kinds.declaration import RecordKind
from tallygate_server.core.upkeep.screen import Screen
from tallygate_server.store.counts import Key
from tallygate_server.store.tables import Row
from tallygate_server.store.upkeep.erasures import LATEST
from tallygate_server.store.writing import drained
from tallygate_server.store.writing.spool import Batch, Spool
from tallygate_server.store.writing.writer import Fate, Writer

_OUTCOMES = {
    Fate.STORED: ("stored", ""),
    Fate.DUPLICATE: ("duplicate", ""),
    Fate.UNSTORABLE: ("rejected", "unstorable"),
    Fate.APP_DELETED: ("rejected", "unknown_app"),
    None: ("dropped", "erased"),
}
_KINDS = {str(kind.table.name): kind for kind in KINDS}


class Drain:
    def __init__(
        self, spool: Spool, writer: Writer, config: LiveConfig, screen: Screen, reserve: Reserve
    ) -> None:
        self._spool = spool
        self._writer = writer
        self._config = config
        self._screen = screen
        self._reserve = reserve

    async def run(self) -> None:
        """Until the spool is empty, or the database fails or has no room."""
        had_records = False
        while await self._spool.find_files():
            had_records |= self._spool.records > 0
            await self._config.refresh()  # which tells what database this now is
            await self._screen.refresh()
            if not await self._reserve.has_room():
                return
            if await self._spool.find_files():
                async with self._spool.oldest_batch() as batch:
                    await self._store(batch)
        if had_records and not self._spool.stranded:
            logs.event(logging.INFO, "the spool is drained")

    async def _store(self, batch: Batch) -> None:
        if batch.ended_the_file:
            await self._writer.transact(drained.forget, batch.file_name)
            return
        fates: dict[str, Iterator[Fate | None]] = {"": iter(())}
        for name in {entry.table for entry in batch.entries.values()} - {""}:
            kind = _KINDS[name]
            own = (entry for entry in batch.entries.values() if entry.table == name)
            rows = [row for entry in own for row in entry.rows(kind.table)]
            fates[name] = iter(await self._insert_unless_erased(kind, rows))

        outcomes: Counter[Key] = Counter()
        counts: dict[int, Counter[Key]] = {}
        for number, entry in batch.entries.items():
            of_entry = counts.setdefault(number, Counter())
            for key, count in entry.counts:
                of_entry[key] += count
            for record, fate in zip(entry.records, fates[entry.table], strict=False):
                outcome = Key(entry.received_at[:10], entry.route, *_OUTCOMES[fate])
                outcomes[outcome] += 1
                of_entry[outcome] += 1
                if fate is Fate.STORED and record.counts_if_new:
                    of_entry.update(record.counts_if_new)
        await self._writer.transact(drained.count_once, batch.file_name, counts)
        for key, count in outcomes.items():
            tally.ITEMS.labels(key.route, key.outcome, key.reason).inc(count)

    async def _insert_unless_erased(self, kind: RecordKind, rows: list[Row]) -> list[Fate | None]:
        """None is the fate of a row that was erased, on any core, while it waited."""
        earliest = min((row["received_at"] for row in rows), default=LATEST)
        is_erased = self._screen.for_rows(kind, earliest)
        passes = [not (is_erased and is_erased(row)) for row in rows]
        fates = iter(await self._writer.insert_again(kind.table, list(compress(rows, passes))))
        return [next(fates) if passed else None for passed in passes]
