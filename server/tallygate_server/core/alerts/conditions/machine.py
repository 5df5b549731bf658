"""The conditions of one core's own spool and disk. None needs the database."""

import shutil
import socket
from datetime import datetime, timedelta

from tallygate_server.core.alerts.condition import Condition, Findings, Firing, inert
from tallygate_server.core.ingest.keeper import Keeper
from tallygate_server.store.writing.spool import Spool

_EVERY_SEC = 2
_LASTING_OUTAGE = timedelta(seconds=20)
_CALM = timedelta(seconds=10)
_SPOOL_FILLING, _SPOOL_EMPTYING = 0.8, 0.6
_LOW_ROOM_BYTES, _LOW_ROOM_SHARE = 2e9, 0.1
_ROOM_TO_CLEAR = 1.5  # times the room that raises the alert


def conditions(keeper: Keeper, spool: Spool, most_spooled_bytes: int) -> list[Condition]:
    core = f"the core on {inert(socket.gethostname())}"
    reserve = keeper.reserve

    async def waiting(now: datetime, firing: Firing) -> Findings:
        if not keeper.database_takes_writes:
            fate = "wait in its spool" if spool.is_on else "are refused, since it has no spool"
            return {"": f"The database takes no writes from {core}, and records {fate}."}
        if spool.records:
            return {"": f"Records wait in the spool of {core}: {spool.records:,}."}
        return {}

    async def filling(now: datetime, firing: Firing) -> Findings:
        if not spool.is_on:
            return {}
        if not (spool.takes_records or keeper.database_takes_writes):
            return {"": f"The spool of {core} is full or cannot be written. Records are refused."}
        if (used := spool.size_bytes / most_spooled_bytes) >= (
            _SPOOL_EMPTYING if firing else _SPOOL_FILLING
        ):
            return {"": f"The spool of {core} is {used:.0%} full. At 100%, records are refused."}
        return {}

    async def stranded(now: datetime, firing: Firing) -> Findings:
        text = f"Spool files that {core} cannot drain: {len(spool.stranded)}. Its log says why."
        return {"": text} if spool.stranded else {}

    async def low(now: datetime, firing: Firing) -> Findings:
        least = min(_LOW_ROOM_BYTES, _LOW_ROOM_SHARE * shutil.disk_usage(reserve.folder).total)
        if (room := reserve.room_bytes()) >= least * (_ROOM_TO_CLEAR if firing else 1):
            return {}
        return {"": f"The disk of {core} has {max(0, room) / 1e6:,.0f} MB left for records."}

    async def full(now: datetime, firing: Firing) -> Findings:
        text = (
            f"The disk of {core} is down to its reserve, and records are refused."
            " Enlarge it, or shorten retention and run tallygate purge."
        )
        return {"": text} if reserve.is_reached else {}

    return [
        Condition(
            name=name,
            find=find,
            cleared=cleared.format,
            every_sec=_EVERY_SEC,
            raise_after=_LASTING_OUTAGE if find is waiting else timedelta(0),
            clear_after=_CALM,
        )
        for name, find, cleared in (
            ("spool_waiting", waiting, f"Records of {core} reach the database, and none waits."),
            ("spool_full", filling, f"The spool of {core} has room again."),
            ("spool_stranded", stranded, f"No spool file of {core} is stranded any more."),
            ("disk_low", low, f"The disk of {core} has enough room again."),
            ("disk_full", full, f"The disk of {core} takes records again."),
        )
    ]
