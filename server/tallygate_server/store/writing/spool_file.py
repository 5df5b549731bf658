"""One SQLite file of the spool. docs/outages.md describes its format, which later releases read."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec

from tallygate_server.store.counts import Key
from tallygate_server.store.syncing import sync
from tallygate_server.store.tables import Row, Table, row_keys
from tallygate_server.store.upkeep.room import USED_BYTES

FORMAT = 1

_PRAGMAS = (
    "locking_mode = EXCLUSIVE",  # so that of the cores that share a folder, one has each file
    "journal_mode = WAL",
    "synchronous = FULL",
    "fullfsync = ON",
    "secure_delete = ON",
    "temp_store = MEMORY",
    "wal_autocheckpoint = 250",
    "journal_size_limit = 1048576",
)
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE entries (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        received_at TEXT NOT NULL,
        record_table TEXT NOT NULL,
        records INTEGER NOT NULL,
        entry TEXT NOT NULL
    );
    CREATE INDEX entries_by_table ON entries (record_table, records);
    PRAGMA user_version = {FORMAT};
    COMMIT;
"""


class Record(msgspec.Struct, array_like=True, gc=False):
    values: Sequence[Any]
    counts_if_new: list[Key]


class Entry(msgspec.Struct, kw_only=True):
    """The rows of one call, or counts that could not be saved, or both."""

    received_at: str
    table: str = ""
    route: str = ""
    columns: tuple[str, ...] = ()
    records: list[Record] = []
    counts: list[tuple[Key, int]] = []

    def rows(self, table: Table) -> list[Row]:
        """A column that the table has gained since the entry was written is null."""
        empty = dict.fromkeys(row_keys(table))
        return [empty | dict(zip(self.columns, r.values, strict=True)) for r in self.records]


_decode_entry = msgspec.json.Decoder(Entry).decode


class SpoolFile:
    """Its methods block, and belong to one thread. The file stays locked until `close`."""

    def __init__(self, path: Path, *, create: bool) -> None:
        self.path = path
        self.records = self.size_bytes = 0
        self.oldest: str | None = None
        self.tables_at_start: set[str] = set()
        if create:
            path.parent.mkdir(mode=0o700, exist_ok=True)
            path.touch(mode=0o600)
        uri = f"{path.as_uri()}?mode=rw"
        self._connection = sqlite3.connect(uri, uri=True, timeout=create, isolation_level=None)
        try:
            for pragma in _PRAGMAS:
                self._connection.execute(f"PRAGMA {pragma}")
            if create:
                self._connection.executescript(_SCHEMA)
                for folder in path.parents[:2]:  # or a power cut could lose the file's name
                    sync(folder)
            self.format = self._one("PRAGMA user_version")
            if self.format == FORMAT:
                sums = "SELECT record_table, sum(records) FROM entries GROUP BY record_table"
                by_table = dict(self._connection.execute(sums).fetchall())
                self.records, self.tables_at_start = sum(by_table.values()), set(by_table) - {""}
                self._measure()
        except BaseException:
            self.close()
            raise

    def add(self, entries: Iterable[tuple[Entry, bytes]]) -> None:
        rows = [(e.received_at, e.table, len(e.records), text) for e, text in entries]
        with self._transaction():
            self._connection.executemany(
                "INSERT INTO entries VALUES (NULL, ?, ?, ?, CAST(? AS TEXT))", rows
            )
        self.records += sum(records for _, _, records, _ in rows)

    def read(self, after: int, most_bytes: int) -> dict[int, Entry | None]:
        """The next entries by their numbers: at least one, if any. None is a damaged one."""
        entries: dict[int, Entry | None] = {}
        found = self._connection.execute(
            "SELECT number, CAST(entry AS BLOB) FROM entries WHERE number > ? ORDER BY number",
            (after,),
        )
        for number, text in found:
            try:
                entries[number] = _decode_entry(text)
            except (msgspec.MsgspecError, UnicodeError):
                entries[number] = None
            if (most_bytes := most_bytes - len(text)) <= 0:
                break
        found.close()
        return entries

    def replace(self, entries: dict[int, Entry], records_removed: int) -> None:
        with self._transaction():
            self._connection.executemany(
                "UPDATE entries SET records = ?, entry = CAST(? AS TEXT) WHERE number = ?",
                [(len(e.records), msgspec.json.encode(e), number) for number, e in entries.items()],
            )
        self.records -= records_removed

    def delete_through(self, number: int) -> None:
        records = self._one("SELECT total(records) FROM entries WHERE number <= ?", number)
        with self._transaction():
            self._connection.execute("DELETE FROM entries WHERE number <= ?", (number,))
        self.records -= int(records)

    def empty_log(self) -> None:
        """The write-ahead log still holds the bytes of what was deleted."""
        self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").close()

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._connection:
            self._connection.execute("BEGIN")
            yield
        self._measure()

    def _measure(self) -> None:
        self.oldest = self._one("SELECT (SELECT received_at FROM entries ORDER BY number LIMIT 1)")
        self.size_bytes = self._one(USED_BYTES)

    def _one(self, query: str, *parameters: object) -> Any:
        return self._connection.execute(query, parameters).fetchall()[0][0]
