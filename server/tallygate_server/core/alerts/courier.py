"""Delivers the notices that a ledger owes, oldest first, until the receiver has taken each."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

from tallygate_server import logs
from tallygate_server.core.alerts.ledger import Notice
from tallygate_server.core.alerts.shelves import Shelf
from tallygate_server.core.alerts.webhook import Webhook
from tallygate_server.formats.times import to_the_second
from tallygate_server.store.database import StoreUnavailable

_LAST_POST_SEC = 3


class Courier:
    def __init__(self, shelf: Shelf, webhook: Webhook, clock: Callable[[], datetime]) -> None:
        self._shelf = shelf
        self._webhook = webhook
        self._clock = clock
        self._errand: asyncio.Task[None] | None = None
        # A post whose result the shelf has yet to take. Forgotten, it would be made again.
        self._unsettled: tuple[Notice, str] | None = None

    async def deliver_one(self) -> None:
        self._errand = asyncio.create_task(self._deliver_one())
        await asyncio.shield(self._errand)

    async def close(self) -> None:
        """Let a post that is under way end, or the next start would repeat it."""
        if self._errand and not self._errand.done():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._errand, _LAST_POST_SEC)

    async def _deliver_one(self) -> None:
        with suppress(StoreUnavailable):  # which has been logged, and passes
            if self._unsettled is None:
                notice = await self._shelf.change(lambda ledger: ledger.lease(self._clock()))
                if notice is None:
                    return
                self._unsettled = notice, await self._post(notice)
            posted, failure = self._unsettled
            await self._shelf.change(lambda ledger: ledger.settle(posted, failure, self._clock()))
            self._unsettled = None

    async def _post(self, notice: Notice) -> str:
        alert = notice.alert
        text = f"cleared: {alert.cleared_text}" if notice.is_clearing else f"alert: {alert.text}"
        details = {
            "id": alert.id,
            "condition": alert.condition,
            "state": "cleared" if notice.is_clearing else "firing",
            "at": to_the_second(notice.at),
        }
        if failure := await self._webhook.post(f"Tallygate {text}", details):
            logs.event(logging.WARNING, "an alert was not delivered", id=alert.id, cause=failure)
        return failure
