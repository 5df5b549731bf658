"""Runs a core's watches and couriers."""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from tallygate_server.core.alerts.condition import Condition
from tallygate_server.core.alerts.conditions import machine, refusals, releases, silence
from tallygate_server.core.alerts.courier import Courier
from tallygate_server.core.alerts.shelves import DatabaseShelf, FileShelf, Shelf
from tallygate_server.core.alerts.watch import Watch
from tallygate_server.core.alerts.webhook import Webhook
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.ingest.keeper import Keeper
from tallygate_server.core.upkeep.jobs import every
from tallygate_server.settings import Settings
from tallygate_server.store import apps
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.writing.spool import Spool
from tallygate_server.store.writing.writer import Writer

_POST_EVERY_SEC = 1  # as often as Slack allows
# On a large database a check is made less often, so that it takes little from ingest.
_QUICK_CHECK_SEC = 0.5
_REST_PER_SLOW_SEC = 100
_LONGEST_REST_SEC = 1800


class Alerts:
    """All of a core's alerting."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        writer: Writer,
        config: LiveConfig,
        keeper: Keeper,
        spool: Spool,
    ) -> None:
        def app_names() -> list[str]:
            return [app.name for app in apps.among(config.stored).values() if app.key]

        self.webhook = Webhook(settings.alert_webhook) if settings.alert_webhook else None
        self.own = Alerting(
            FileShelf(settings.data_path / "alerts.json"),
            machine.conditions(keeper, spool, settings.spool_max_bytes),
            self.webhook,
        )
        self.shared = Alerting(
            DatabaseShelf(database, writer),
            (
                releases.condition(database, app_names),
                refusals.condition(database),
                silence.condition(database, app_names),
            ),
            self.webhook,
            # While records wait, the database does not show what has come.
            can_check=lambda: keeper.database_takes_writes and not spool.records,
        )

    async def run(self) -> None:
        await asyncio.gather(self.own.run(), self.shared.run())

    async def close(self) -> None:
        couriers = filter(None, (self.own.courier, self.shared.courier))
        await asyncio.gather(*(courier.close() for courier in couriers))


class Alerting:
    """For the conditions whose alerts are kept on one shelf."""

    def __init__(
        self,
        shelf: Shelf,
        conditions: Iterable[Condition],
        webhook: Webhook | None,
        *,
        can_check: Callable[[], bool] = lambda: True,
        clock: Callable[[], datetime] = lambda: datetime.now(UTC),
    ) -> None:
        self.shelf = shelf
        self.watches = [Watch(each, shelf, has_webhook=bool(webhook)) for each in conditions]
        self.courier = Courier(shelf, webhook, clock) if webhook else None
        self._can_check = can_check
        self._clock = clock

    async def run(self) -> None:
        await asyncio.gather(
            self._deliver(),
            *(
                every(
                    watch.condition.every_sec,
                    f"checking for {watch.condition.name}",
                    partial(self._check_and_rest, watch),
                )
                for watch in self.watches
            ),
        )

    async def check(self, watch: Watch) -> None:
        with suppress(StoreUnavailable):  # the outage has an alert and a log line of its own
            if self._can_check():
                return await watch.check(self._clock())
        return watch.interrupt()

    async def _check_and_rest(self, watch: Watch) -> None:
        started = time.monotonic()
        await self.check(watch)
        if (slow_sec := time.monotonic() - started - _QUICK_CHECK_SEC) > 0:
            await asyncio.sleep(min(_LONGEST_REST_SEC, _REST_PER_SLOW_SEC * slow_sec))

    async def _deliver(self) -> None:
        if self.courier:
            with suppress(StoreUnavailable):  # a restart may be how a wrong URL was mended
                await self.shelf.change(lambda ledger: ledger.hurry(self._clock()))
            await every(_POST_EVERY_SEC, "delivering alerts", self.courier.deliver_one)
