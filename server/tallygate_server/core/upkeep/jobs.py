"""Runs the core's housekeeping by the clock."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from tallygate_server import logs
from tallygate_server.store.database import StoreUnavailable
from tallygate_server.store.failures import LOG_AGAIN_SEC

_RETRY_SEC = 10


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
