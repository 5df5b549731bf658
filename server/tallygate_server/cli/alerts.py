"""`tallygate alerts`."""

import click

from tallygate.v1 import alerts_pb2
from tallygate.v1.alerts_pb2_grpc import AlertServiceStub
from tallygate_server.cli import output
from tallygate_server.cli.client import connect
from tallygate_server.cli.options import CLIENT, with_settings
from tallygate_server.errors import OperatorError
from tallygate_server.formats.times import to_the_second
from tallygate_server.settings import Settings

_COLUMNS = ("state", "condition", "subject", "raised_at", "cleared_at", "delivery", "text")


@click.command()
@with_settings(*CLIENT)
@click.argument("action", type=click.Choice(["list", "test"]), default="list")
@output.format_option
def alerts(settings: Settings, action: str, style: str) -> None:
    """List alerts, or send a test to the webhook.

    \b
    tallygate alerts        what is firing, and what cleared lately
    tallygate alerts test   have the core post one message to its alert_webhook
    """
    with connect(settings) as (channel, call):
        service = AlertServiceStub(channel)
        if action == "test":
            if failure := service.SendTestAlert(alerts_pb2.SendTestAlertRequest(), **call).failure:
                raise OperatorError(f"the test was not delivered: {failure}")
            click.echo("The webhook's receiver took the test.")
            return
        listed = service.ListAlerts(alerts_pb2.ListAlertsRequest(), **call)
    if listed.alerts or style != "table":
        output.print_rows(_COLUMNS, [_row(alert) for alert in listed.alerts], style)
    else:
        click.echo("No alerts.")
    for note in listed.notes:
        click.echo(f"Note: {note}", err=style != "table")


def _row(alert: alerts_pb2.Alert) -> dict[str, str | None]:
    is_cleared = alert.HasField("cleared_at")
    cells = (
        "cleared" if is_cleared else "firing",
        alert.condition,
        alert.subject or None,
        to_the_second(alert.raised_at.ToDatetime()),
        to_the_second(alert.cleared_at.ToDatetime()) if is_cleared else None,
        alerts_pb2.Delivery.Name(alert.delivery).removeprefix("DELIVERY_").lower(),
        alert.text,
    )
    return dict(zip(_COLUMNS, cells, strict=True))
