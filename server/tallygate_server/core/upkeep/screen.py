"""Knows the erasures, and tells which rows would bring an erased record back."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import msgspec

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.kinds.declaration import IdPlace, RecordKind
from tallygate_server.core.last_known import LastKnown
from tallygate_server.refusal import Refusal
from tallygate_server.store.database import Database
from tallygate_server.store.tables import Row, Table
from tallygate_server.store.upkeep import erasures
from tallygate_server.store.upkeep.erasures import LATEST, Erasure

ERASED = Refusal(pb.REASON_ERASED, "this record was erased, and is not stored again")

# No row is committed later than this after it was screened.
_LONGEST_COMMIT_SEC = 30
_NOT_LOADED = object()


class Screen:
    def __init__(self, database: Database, config: LiveConfig, last_known: LastKnown) -> None:
        self._database = database
        self._config = config
        self._last_known = last_known
        self._loading = asyncio.Lock()  # so that an older read cannot overtake a newer one
        self._revision: object = _NOT_LOADED
        self._stored: set[Erasure] = set()
        self._by_subject: dict[str, dict[str, list[Erasure]]] = {}
        # The earliest receipt among the rows screened in the last period, and in this one.
        self._earliest_passed = (LATEST, LATEST)
        self._period_ends_at = 0.0
        # Erasures that this core learnt of after it had passed rows, each with the earliest
        # receipt of those rows. Whoever deletes what they cover takes them out.
        self.learnt_late: dict[Erasure, str] = {}
        known = last_known.read() or {}
        # Erasures that were asked for while the database was away. They apply here all the same.
        self.unstored = set(map(Erasure._make, known.get("unstored", ())))
        self._know(map(Erasure._make, known.get("stored", ())))

    def for_rows(self, kind: RecordKind, received_at: str) -> Callable[[Row], bool] | None:
        """The test for rows received then or later: True if erased. None if no row can be."""
        before, lately = self._earliest_passed
        if received_at < lately:
            self._earliest_passed = before, received_at
        if not self._by_subject:
            return None
        places = [place for place in kind.ids if place.subject in self._by_subject]
        spans = self._by_subject.get(kind.table.name, {}).get("", ())
        if not (places or spans):
            return None
        hash_of = cache(self._config.keyed_hash)  # the rows of a call share few ids

        def is_erased(row: Row) -> bool:
            for place in places:
                by_hash = self._by_subject.get(place.subject, {})
                if (value := id_in(row, place)) and (found := by_hash.get(hash_of(value))):
                    if any(each.takes(row[kind.dated_by], row["received_at"]) for each in found):
                        return True
                    if hash_of(key_text(kind.table, _key(kind.table, row))) in by_hash:
                        return True
            return any(erasure.spans(row["received_at"]) for erasure in spans)

        return is_erased

    async def refresh(self) -> None:
        """Call it after the config has been read, which tells whether anything has changed."""
        async with self._loading:
            if (revision := self._config.stored.get(erasures.REVISION)) != self._revision:
                stored = await self._database.look_up(erasures.load)
                if (earliest := min(self._earliest_passed)) < LATEST:
                    self.learnt_late |= dict.fromkeys(set(stored) - self._stored, earliest)
                self.unstored.difference_update(stored)
                self._know(stored)
                self._revision = revision
                await self._save()
            if (now := time.monotonic()) > self._period_ends_at:
                self._period_ends_at = now + _LONGEST_COMMIT_SEC
                self._earliest_passed = self._earliest_passed[1], LATEST

    async def hold(self, unstored: Iterable[Erasure]) -> None:
        """Apply erasures that could not be stored."""
        self.unstored.update(unstored)
        self._know(self._stored)
        async with self._loading:
            await self._save()

    def _know(self, stored: Iterable[Erasure]) -> None:
        self._stored, self._by_subject = set(stored), {}
        for erasure in self._stored | self.unstored:
            by_hash = self._by_subject.setdefault(erasure.subject, {})
            by_hash.setdefault(erasure.id_hash, []).append(erasure)

    async def _save(self) -> None:
        known = {"stored": list(self._stored), "unstored": list(self.unstored)}
        await asyncio.to_thread(self._last_known.save, known)


def id_in(row: Row, place: IdPlace) -> str | None:
    value = row[place.column]
    if place.member and value:
        value = msgspec.json.decode(value).get(place.member) if place.member in value else None
    return None if value is None else str(value)


def key_text(table: Table, key: Sequence[Any]) -> str:
    """What is hashed to remember one record. It cannot be an id, since no id holds a NUL."""
    return "\0".join((table.name, *map(str, key)))


def _key(table: Table, row: Row) -> list[Any]:
    return [row[column.name] for column in table.primary_key]
