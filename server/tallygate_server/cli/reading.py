"""`tallygate report`, `rejections` and `export`."""

from collections.abc import Sequence
from typing import Any

import click
import msgspec

from tallygate.v1 import report_pb2
from tallygate.v1.report_pb2_grpc import ReportServiceStub
from tallygate_server.cli import output
from tallygate_server.cli.client import LONG_SEC, connect
from tallygate_server.cli.options import CLIENT, Command, with_settings
from tallygate_server.formats import tabular
from tallygate_server.settings import Settings

# Which filters exist is the core's knowledge, so unknown options are passed on as filters.
_TAKES_FILTERS = {"ignore_unknown_options": True}


def _day_range(command: Command) -> Command:
    since = click.option("--since", metavar="DAY", default="", help="The first day, YYYY-MM-DD.")
    until = click.option("--until", metavar="DAY", default="", help="The last day, included.")
    return since(until(command))


def _report_options(command: Command) -> Command:
    by = click.option(
        "--by", multiple=True, metavar="NAMES", help="Dimensions to group by, or total."
    )
    filters = click.argument(
        "filters", nargs=-1, type=click.UNPROCESSED, metavar="[--FILTER VALUE]..."
    )
    return _day_range(by(output.format_option(filters(command))))


@click.command(context_settings=_TAKES_FILTERS)
@with_settings(*CLIENT)
@click.argument("name", default="")
@_report_options
def report(settings: Settings, name: str, **options: Any) -> None:
    """Print a report, over the last 30 days unless told. With no NAME, list them all.

    \b
    tallygate report modules --view always-on
    tallygate report installs --by version --os linux --format csv
    """
    if name:
        _run(settings, name, **options)
        return
    with connect(settings) as (channel, call):
        listed = ReportServiceStub(channel).ListReports(report_pb2.ListReportsRequest(), **call)
    for each in listed.reports:
        click.echo(f"{click.style(each.name, bold=True)}: {each.summary}")
        click.echo(f"  --by     {', '.join(each.dimensions)}")
        click.echo(f"  filters  {' '.join('--' + key.replace('_', '-') for key in each.filters)}")


@click.command(context_settings=_TAKES_FILTERS)
@with_settings(*CLIENT)
@_report_options
def rejections(settings: Settings, **options: Any) -> None:
    """Show what was rejected or dropped, and which values were bucketed as unknown."""
    _run(settings, "rejections", **options)


@click.command()
@with_settings(*CLIENT)
@click.argument("kind", type=click.Choice(list(output.RECORD_KINDS)))
@click.option("--app", metavar="NAME", default="", help="Only this app's events.")
@_day_range
@click.option("--format", "style", type=click.Choice(["jsonl", "csv"]), default="jsonl")
def export(settings: Settings, kind: str, app: str, since: str, until: str, style: str) -> None:
    """Stream stored records, one a line."""
    request = report_pb2.ExportRequest(
        kind=output.RECORD_KINDS[kind], app=app, since=since, until=until
    )
    with connect(settings, LONG_SEC) as (channel, call):
        for number, page in enumerate(ReportServiceStub(channel).Export(request, **call)):
            if style == "jsonl":
                output.write("".join(f"{record}\n" for record in page.records))
                continue
            if number == 0:
                output.write(tabular.to_csv([page.columns]))
            output.write(tabular.to_csv(msgspec.json.decode(r).values() for r in page.records))


def _run(
    settings: Settings,
    name: str,
    since: str,
    until: str,
    by: Sequence[str],
    style: str,
    filters: Sequence[str],
) -> None:
    dimensions = [dimension for names in by for dimension in names.split(",")]
    request = report_pb2.RunReportRequest(
        name=name, since=since, until=until, by=dimensions, filters=_pairs(filters)
    )
    with connect(settings, LONG_SEC) as (channel, call):
        answer = ReportServiceStub(channel).RunReport(request, **call)
    output.print_rows(answer.columns, tabular.report_rows(answer), style)
    for note in answer.notes:
        click.echo(f"Note: {note}", err=style != "table")


def _pairs(words: Sequence[str]) -> dict[str, str]:
    pairs, remaining = {}, iter(words)
    for word in remaining:
        name, equals, value = word.removeprefix("--").partition("=")
        given = value if equals else next(remaining, None)
        if given is None or not word.startswith("--"):
            raise click.UsageError(f"a filter is written --NAME VALUE, not {word!r}")
        pairs[name] = given
    return pairs
