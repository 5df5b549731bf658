"""AlertService."""

import asyncio
from datetime import UTC, datetime

from tallygate.v1 import alerts_pb2, alerts_pb2_grpc
from tallygate_server.core.alerts.alerting import Alerts
from tallygate_server.core.alerts.ledger import Alert
from tallygate_server.formats.times import to_the_second
from tallygate_server.store.database import StoreUnavailable
from tallygate_server.store.writing.writer import PATIENCE_SEC

_NO_WEBHOOK = "this core has no alert_webhook set"


class AlertService(alerts_pb2_grpc.AlertServiceServicer):
    def __init__(self, alerts: Alerts) -> None:
        self._shared = alerts.shared.shelf
        self._own = alerts.own.shelf
        self._webhook = alerts.webhook

    async def ListAlerts(
        self, request: alerts_pb2.ListAlertsRequest, context: object
    ) -> alerts_pb2.ListAlertsResponse:
        now, ledgers, notes = datetime.now(UTC), [await self._own.read()], []
        try:
            ledgers.append(await asyncio.wait_for(self._shared.read(), PATIENCE_SEC))
        except (StoreUnavailable, TimeoutError):
            notes.append("The database is away, so only spool and disk alerts are listed.")
        if not self._webhook:
            notes.append(f"Nothing is posted, since {_NO_WEBHOOK}.")
        failures = {ledger.last_failure for ledger in ledgers if ledger.owed(now)} - {""}
        notes += (f"A notice will be posted again, because {cause}." for cause in sorted(failures))
        alerts = [alert for ledger in ledgers for alert in ledger.alerts]
        alerts.sort(key=lambda alert: (not alert.cleared_at, alert.raised_at), reverse=True)
        return alerts_pb2.ListAlertsResponse(
            alerts=(_described(alert, now) for alert in alerts), notes=notes
        )

    async def SendTestAlert(  # noqa: N802
        self, request: alerts_pb2.SendTestAlertRequest, context: object
    ) -> alerts_pb2.SendTestAlertResponse:
        if not self._webhook:
            return alerts_pb2.SendTestAlertResponse(failure=_NO_WEBHOOK)
        at = to_the_second(datetime.now(UTC))
        details = {"id": "test", "condition": "test", "state": "test", "at": at}
        failure = await self._webhook.post("Tallygate test: alerts will arrive here.", details)
        return alerts_pb2.SendTestAlertResponse(failure=failure)


def _described(alert: Alert, now: datetime) -> alerts_pb2.Alert:
    if not alert.is_for_webhook:
        delivery = alerts_pb2.DELIVERY_NO_WEBHOOK
    elif not alert.has_unsent_notice:
        delivery = alerts_pb2.DELIVERY_SENT
    elif alert.is_old_news(now):
        delivery = alerts_pb2.DELIVERY_GIVEN_UP
    else:
        delivery = alerts_pb2.DELIVERY_PENDING
    described = alerts_pb2.Alert(
        id=alert.id,
        condition=alert.condition,
        subject=alert.subject,
        text=alert.text,
        delivery=delivery,
    )
    described.raised_at.FromDatetime(alert.raised_at)
    if alert.cleared_at:
        described.cleared_at.FromDatetime(alert.cleared_at)
    return described
