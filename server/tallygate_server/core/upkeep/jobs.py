"""The core's housekeeping: summaries and counts, on request and by the clock."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta

from tallygate_server import logs
from tallygate_server.core.ingest.tally import Tally
from tallygate_server.store import summaries
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.failures import LOG_AGAIN_SEC
from tallygate_server.store.summaries import Summary
from tallygate_server.store.writing.writer import Writer

_RETRY_SEC = 10


class Upkeep:
    def __init__(self, database: Database, writer: Writer, tally: Tally) -> None:
        self._database = database
        self._writer = writer
        self.save_counts = tally.flush
        self._summarising = {summary: asyncio.Lock() for summary in summaries.ALL}

    async def run(self) -> None:
        await asyncio.gather(
            every(1, "saving counts", self.save_counts),
            every(60, "summarising", self._summarise_past_days),
        )

    async def summarise(self, summary: Summary, since: str, until: str) -> None:
        async with self._summarising[summary]:  # or a page of reports would each do the work
            stale = await self._database.scan(summaries.worth_saving, summary, since, until)
            for day, revision in stale:
                groups = await self._database.scan(summaries.compute, summary, day)
                await self._writer.transact(summaries.save, summary, day, revision, groups)

    async def _summarise_past_days(self) -> None:
        yesterday = instant(datetime.now(UTC) - timedelta(1))[:10]
        for summary in summaries.ALL:
            stale = await self._database.scan(
                summaries.worth_saving, summary, "0001-01-01", yesterday
            )
            for day, _ in reversed(stale):  # a day at a time, so that a report can get its turn
                await self.summarise(summary, day, day)


async def every(seconds: float, job: str, run: Callable[[], Awaitable[object]]) -> None:
    """Run now and then for ever. No failure of one run ends the next."""
    quiet_until = 0.0
    while True:
        pause = min(seconds, _RETRY_SEC)
        try:
            await run()
            pause = seconds
        except StoreUnavailable as error:
            if (now := time.monotonic()) >= quiet_until:
                quiet_until = now + LOG_AGAIN_SEC
                logs.event(logging.WARNING, f"{job} is postponed", cause=str(error))
        except Exception as error:
            logs.event(logging.ERROR, f"{job} failed", exc=error)
        await asyncio.sleep(pause)
