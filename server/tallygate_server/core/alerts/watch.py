"""Checks one condition, and records what it finds."""

import logging
from datetime import datetime

from tallygate_server import logs
from tallygate_server.core.alerts.condition import Condition
from tallygate_server.core.alerts.ledger import Ledger
from tallygate_server.core.alerts.shelves import Shelf


class Watch:
    def __init__(self, condition: Condition, shelf: Shelf, *, has_webhook: bool) -> None:
        self.condition = condition
        self._shelf = shelf
        self._has_webhook = has_webhook
        self._found_since: dict[str, datetime] = {}

    def interrupt(self) -> None:
        """Checks were missed, so nothing has been found without a break."""
        self._found_since = {}

    async def check(self, now: datetime) -> None:
        condition = self.condition
        firing = (await self._shelf.read()).firing(condition.name)
        found = await condition.find(now, {key: alert.raised_at for key, alert in firing.items()})
        self._found_since = {subject: self._found_since.get(subject, now) for subject in found}
        lasting = {
            subject: text
            for subject, text in found.items()
            if subject in firing or now - self._found_since[subject] >= condition.raise_after
        }
        if not lasting and (not firing or found):
            return  # what is found but has not lasted yet may be what an alert holds back

        def record(ledger: Ledger) -> tuple[set[str], set[str]]:
            before = {alert.id for alert in ledger.firing(condition.name).values()}
            ledger.record(condition, lasting, now, has_webhook=self._has_webhook)
            after = {alert.id for alert in ledger.firing(condition.name).values()}
            return after - before, before - after

        raised, cleared = await self._shelf.change(record)
        # Without the text, since a log holds nothing that a client sent.
        for alert_id in raised:
            logs.event(logging.WARNING, "an alert fires", id=alert_id, condition=condition.name)
        for alert_id in cleared:
            logs.event(logging.INFO, "an alert cleared", id=alert_id, condition=condition.name)
