"""Stops records from filling the disk of the SQLite file, while there is still room to delete."""

import asyncio
import logging
from contextlib import suppress
from pathlib import Path

from prometheus_client import Gauge

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server import logs
from tallygate_server.refusal import Refusal
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.upkeep import room
from tallygate_server.store.writing.writer import Writer

_RETRY_AFTER_SEC = 30
_ROOM = Gauge(
    "tallygate_core_disk_room_bytes",
    "Room for records above the reserve, on the disk of the SQLite file or else of the spool",
)


def disk_full() -> Refusal:
    message = "the gateway's disk is full; try again later"
    return Refusal(pb.REASON_DISK_FULL, message, retry_after_sec=_RETRY_AFTER_SEC)


class Reserve:
    """On PostgreSQL it is never reached: there, only the spool is on this core's disk."""

    def __init__(self, database: Database, writer: Writer, data_path: Path) -> None:
        self._database = database
        self._writer = writer
        self._file = database.file and database.file.resolve()
        self.folder = self._file.parent if self._file else data_path
        self._measuring = asyncio.Lock()
        self._reusable_bytes = 0
        self._is_tight = False
        self.is_reached = False
        _ROOM.set_function(lambda: max(0, self.room_bytes()))

    async def has_room(self) -> bool:
        """A disk with little room could fill between two measurements, so each call looks."""
        if self._is_tight and not self.is_reached and self.room_bytes() < 0:
            await self.measure()
        return not self.is_reached

    async def measure(self) -> None:
        if self._file is None:
            return
        async with self._measuring:
            self._is_tight = room.is_tight(self._file)
            with suppress(StoreUnavailable):  # a full disk is one reason why this may fail
                if self._is_tight and self.room_bytes() < 0 and room.log_bytes(self._file):
                    await self._writer.outside_transaction(room.empty_log)
                self._reusable_bytes = await self._database.look_up(room.reusable_bytes)
            self._note(is_reached=self._is_tight and self.room_bytes() < 0)

    def room_bytes(self) -> int:
        # What the log holds has yet to be added to the file.
        promised = room.log_bytes(self._file) if self._file else 0
        return room.bytes_for_records(self.folder, reusable=self._reusable_bytes, promised=promised)

    def _note(self, *, is_reached: bool) -> None:
        if is_reached and not self.is_reached:
            logs.event(
                logging.ERROR,
                "the disk is down to its reserve, and records are refused."
                " Enlarge it, or shorten retention and run `tallygate purge`",
                folder=str(self.folder),
            )
        elif self.is_reached and not is_reached:
            logs.event(logging.INFO, "the disk has room for records again")
        self.is_reached = is_reached
