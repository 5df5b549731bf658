"""The two places where a ledger is kept. On either, cores change it one at a time."""

import asyncio
import fcntl
import logging
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, Protocol, TypeVar

from tallygate_server import logs
from tallygate_server.core.alerts.ledger import Ledger
from tallygate_server.store import alerts as stored
from tallygate_server.store.database import Database
from tallygate_server.store.writing.writer import Writer

T = TypeVar("T")

# Taken while there is room, and then overwritten in place, which a full disk still allows.
_FILE_BYTES = 64 * 1024


class Shelf(Protocol):
    async def read(self) -> Ledger: ...

    async def change(self, edit: Callable[[Ledger], T]) -> T:
        """Keep what `edit` does to the ledger. It may be tried on a copy first."""


class DatabaseShelf:
    def __init__(self, database: Database, writer: Writer) -> None:
        self._database = database
        self._writer = writer

    async def read(self) -> Ledger:
        return Ledger.decode(await self._database.look_up(stored.load))

    async def change(self, edit: Callable[[Ledger], T]) -> T:
        def rewrite(text: str) -> tuple[str, T]:
            answer = edit(ledger := Ledger.decode(text))
            return ledger.encode().decode(), answer

        before = (await self.read()).encode().decode()
        after, answer = rewrite(before)
        # Nearly every check changes nothing, and then takes no turn from ingest.
        return answer if after == before else await self._writer.transact(stored.change, rewrite)


class FileShelf:
    """While its file cannot be written, the ledger lives on in memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._turn = threading.Lock()
        self._text = b""
        self._is_unsaved = False

    async def read(self) -> Ledger:
        return await self.change(lambda ledger: ledger)

    async def change(self, edit: Callable[[Ledger], T]) -> T:
        return await asyncio.to_thread(self._change, edit)

    def _change(self, edit: Callable[[Ledger], T]) -> T:
        with self._turn, ExitStack() as stack:
            file = None
            try:
                descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
                file = stack.enter_context(os.fdopen(descriptor, "r+b", buffering=0))
                fcntl.flock(file, fcntl.LOCK_EX)  # cores can share a data_dir
                if not self._is_unsaved:
                    self._text = file.read().rstrip() or self._text
            except OSError as error:
                self._note_unsaved(error)
            answer = edit(ledger := Ledger.decode(self._text))
            before, self._text = self._text, ledger.encode()
            if file and (self._is_unsaved or self._text != before):
                self._save(file)
            return answer

    def _save(self, file: BinaryIO) -> None:
        try:
            padded = self._text.ljust(max(_FILE_BYTES, os.fstat(file.fileno()).st_size))
            written = os.pwrite(file.fileno(), padded, 0)
            if written < len(self._text):  # less of the padding does no harm
                raise OSError(0, "the disk is full")
            os.fsync(file.fileno())
            self._is_unsaved = False
        except OSError as error:
            self._note_unsaved(error)

    def _note_unsaved(self, error: OSError) -> None:
        if not self._is_unsaved:
            self._is_unsaved = True
            logs.event(logging.WARNING, f"cannot write {self._path}", cause=error.strerror)
