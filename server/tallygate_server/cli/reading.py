"""`tallygate export`."""

import click
import msgspec

from tallygate.v1 import admin_pb2, report_pb2
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate.v1.report_pb2_grpc import ReportServiceStub
from tallygate_server.cli import output
from tallygate_server.cli.client import LONG_SEC, connect
from tallygate_server.cli.options import CLIENT, Command, with_settings
from tallygate_server.errors import OperatorError
from tallygate_server.formats import tabular
from tallygate_server.formats.escaping import inert
from tallygate_server.settings import Settings


def day_range(command: Command) -> Command:
    first = "The first day, YYYY-MM-DD, or a length such as 7d."
    since = click.option("--since", metavar="DAY", default="", help=first)
    until = click.option("--until", metavar="DAY", default="", help="The last day, included.")
    return since(until(command))


@click.command()
@with_settings(*CLIENT)
@click.argument("kind", type=click.Choice(list(output.RECORD_KINDS)))
@click.option("--app", metavar="NAME", default="", help="Only this app's events.")
@click.option(
    "--id", "held_id", metavar="ID", help="Only this installation, instance, install or machine."
)
@day_range
@click.option("--format", "style", type=click.Choice(["jsonl", "csv"]), default="jsonl")
def export(
    settings: Settings, kind: str, app: str, held_id: str | None, since: str, until: str, style: str
) -> None:
    """Stream stored records, one a line."""
    request = report_pb2.ExportRequest(
        kind=output.RECORD_KINDS[kind], app=app, id=held_id, since=since, until=until
    )
    with connect(settings, LONG_SEC) as (channel, call):
        if app:  # a mistyped name would otherwise read as an app without events
            known = AdminServiceStub(channel).ListApps(admin_pb2.ListAppsRequest(), **call).apps
            if app not in (each.name for each in known):
                raise OperatorError(f"there is no app {app!r}; `tallygate app list` shows them")
        for number, page in enumerate(ReportServiceStub(channel).Export(request, **call)):
            if style == "jsonl":
                output.write(inert("".join(f"{record}\n" for record in page.records)))
                continue
            if number == 0:
                output.write(tabular.to_csv([page.columns]))
            output.write(tabular.to_csv(msgspec.json.decode(r).values() for r in page.records))
