"""Erases records, in an order that leaves them no way back.

The erasure is stored first, so that every core screens what arrives. Then the rows that passed
before are deleted: from the spool, and from the database once they have been committed.
"""

import asyncio
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import product

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.kinds.declaration import IdPlace, RecordKind
from tallygate_server.core.upkeep import stragglers
from tallygate_server.core.upkeep.purging import Deleted
from tallygate_server.core.upkeep.screen import Screen, id_in, key_text
from tallygate_server.refusal import Refusal
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.tables import Row
from tallygate_server.store.upkeep import conditions, deletion, erased_bytes, erasures, finding
from tallygate_server.store.upkeep.erasures import EARLIEST, LATEST, Erasure, within_range
from tallygate_server.store.writing.spool import Spool
from tallygate_server.store.writing.writer import Writer

# Other cores read the config, and with it the news of an erasure, every half second.
_OTHER_CORES_SEC = 1.0
# How long after its receipt a record without a time of its own may be sent again.
_LONGEST_RETRY = timedelta(days=7)


class Eraser:
    def __init__(
        self, database: Database, writer: Writer, spool: Spool, config: LiveConfig, screen: Screen
    ) -> None:
        self._database = database
        self._writer = writer
        self._spool = spool
        self._config = config
        self._screen = screen

    async def erase_id(self, subject: str, *forms: str) -> Deleted:
        """`subject` is a field of EraseRequest, and `forms` the id as records may hold it."""
        now = instant(datetime.now(UTC))
        by_form = {
            form: Erasure(subject, self._config.keyed_hash(form), EARLIEST, now, now)
            for form in forms
        }
        places = [(kind, place) for kind in KINDS for place in kind.ids if place.subject == subject]
        counts = {kind: 0 for kind, _ in places}
        beyond: set[Erasure] = set()

        def is_doomed(kind: RecordKind, place: IdPlace, row: Row) -> bool:
            if erasure := by_form.get(id_in(row, place) or ""):
                beyond.update(self._beyond(erasure, kind, [row]))
            return erasure is not None

        is_stored = await self._store(by_form.values())
        for kind, place in places:
            doomed = partial(is_doomed, kind, place)
            counts[kind] += await self._spool.delete_where(kind.table, doomed)
        if beyond:
            is_stored &= await self._store(beyond)
        await self._let_commits_end(is_stored, sum(counts.values()))
        for (kind, place), (form, erasure) in product(places, by_form.items()):
            holds_id = conditions.holding(kind.table.c[place.column], place.member, form)
            counts[kind] += await deletion.delete(
                self._database, self._writer, kind.table, holds_id, self._witness(erasure, kind)
            )
        await self._read_back()
        return await self._finished(counts)

    async def erase_received(self, kind: RecordKind, since: datetime, until: datetime) -> Deleted:
        span = _span(kind, since, until)
        is_stored = await self._store([span])
        count = await self._spool.delete_where(kind.table, _received_in(span))
        await self._let_commits_end(is_stored, count)
        count += await deletion.delete(
            self._database, self._writer, kind.table, span.covering(kind.table.c.received_at)
        )
        return await self._finished({kind: count})

    async def count_received(self, kind: RecordKind, since: datetime, until: datetime) -> Deleted:
        span = _span(kind, since, until)
        count = await self._spool.count_where(kind.table, _received_in(span))
        count += await self._database.scan(
            finding.count, kind.table, span.covering(kind.table.c.received_at)
        )
        return Deleted({kind: count})

    async def follow_up(self) -> None:
        """Take up other cores' erasures, and store those that the database has missed."""
        if not self._config.is_fresh:
            return
        if self._screen.unstored:
            with suppress(StoreUnavailable):  # it can be read, so other cores' news still counts
                await self._writer.transact(erasures.add, set(self._screen.unstored))
        await self._screen.refresh()

    async def sweep(self) -> None:
        await stragglers.sweep(self._database, self._writer, self._screen, self._config)

    async def _store(self, new: Collection[Erasure]) -> bool:
        try:
            await self._writer.transact(erasures.add, new)
            await self._read_back()
        except StoreUnavailable:
            await self._screen.hold(new)
            return False
        return True

    async def _read_back(self) -> None:
        await self._config.refresh()
        await self._screen.refresh()

    async def _let_commits_end(self, is_stored: bool, spooled: int) -> None:
        if not is_stored:
            raise Refusal(
                pb.REASON_UNAVAILABLE,
                "the database is away, so the erasure is not complete: erase again when it is"
                f" back. Records erased from this core's spool: {spooled:,}",
            )
        if self._database.file is None:
            await asyncio.sleep(_OTHER_CORES_SEC)
        await self._writer.let_queued_writes_end()

    async def _finished(self, counts: dict[RecordKind, int]) -> Deleted:
        notes = []
        if remains := await erased_bytes.clear(self._writer, self._database.file):
            notes.append(remains)
        await self._writer.transact(erasures.note_finished, instant(datetime.now(UTC)))
        if stranded := len(self._spool.stranded):
            notes.append(f"Spool files that this core cannot drain were not searched: {stranded}.")
        return Deleted(counts, notes)

    def _beyond(self, erasure: Erasure, kind: RecordKind, rows: list[Row]) -> set[Erasure]:
        """What else must be remembered of these rows, if their retries would seem to be new."""
        undated = (row for row in rows if row[kind.dated_by] == row["received_at"])
        keys = ([row[column.name] for column in kind.table.primary_key] for row in undated)
        hashes = (self._config.keyed_hash(key_text(kind.table, key)) for key in keys)
        beyond = {erasure._replace(id_hash=each, last_at=LATEST) for each in hashes}
        times = (within_range(row[kind.dated_by]) for row in rows)
        if ahead := [time for time in times if time > erasure.last_at]:  # a client's clock is fast
            beyond.add(erasure._replace(first_at=min(ahead), last_at=max(ahead)))
        return beyond

    def _witness(self, erasure: Erasure, kind: RecordKind) -> deletion.Witness:
        undated_after = instant(datetime.fromisoformat(erasure.last_at) - _LONGEST_RETRY)
        beyond = partial(self._beyond, erasure, kind)
        return erasures.witness(kind.table.c[kind.dated_by], erasure.last_at, undated_after, beyond)


def _span(kind: RecordKind, since: datetime, until: datetime) -> Erasure:
    """It ends now at the latest, or it would drop what has yet to arrive."""
    now = datetime.now(UTC)
    last = min(until - timedelta(microseconds=1), now)
    first_at, last_at = within_range(instant(since)), within_range(instant(last))
    return Erasure(kind.table.name, "", first_at, last_at, instant(now))


def _received_in(span: Erasure) -> Callable[[Row], bool]:
    return lambda row: span.spans(row["received_at"])
