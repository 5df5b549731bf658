"""`tallygate report` and `rejections`."""

import textwrap
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import click

from tallygate.v1 import report_pb2
from tallygate.v1.report_pb2_grpc import ReportServiceStub
from tallygate_server.cli import output
from tallygate_server.cli.client import LONG_SEC, connect
from tallygate_server.cli.options import CLIENT, Command, with_settings
from tallygate_server.cli.reading import day_range
from tallygate_server.formats import tabular
from tallygate_server.settings import Settings

# Which filters exist is the core's knowledge, so unknown options are passed on as filters.
_TAKES_FILTERS = {"ignore_unknown_options": True}
_OPTIONS = (
    day_range,
    click.option("--by", multiple=True, metavar="NAMES", help="Dimensions to group by, or total."),
    click.option(
        "--where",
        multiple=True,
        metavar="CONDITION",
        help="KEY=VALUE, KEY!=VALUE, or KEY~TEXT for a value that contains the text.",
    ),
    click.option(
        "--stat",
        "stats",
        multiple=True,
        metavar="props.KEY",
        help="Add the sum, median and p95 of a numeric property.",
    ),
    click.option("--steps", multiple=True, metavar="NAMES", help="For funnel: events, in order."),
    click.option(
        "--limit",
        type=click.IntRange(1, 2**32 - 1),
        metavar="N",
        help="Keep the N largest groups, and count the rest together.",
    ),
    output.format_option,
    click.option("-h", "--help", "wants_help", is_flag=True, help="Show this message and exit."),
    click.argument("filters", nargs=-1, type=click.UNPROCESSED, metavar="[--FILTER VALUE]..."),
)


def _report_options(command: Command) -> Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def _complete_name(context: click.Context, argument: click.Parameter, begun: str) -> list[str]:
    from tallygate_server.store.reports import REPORTS  # on use, as in _help

    return [name for name in REPORTS if name.startswith(begun)]


@click.command(context_settings=_TAKES_FILTERS, add_help_option=False)
@with_settings(*CLIENT)
@click.argument("name", default="", shell_complete=_complete_name)
@_report_options
def report(settings: Settings, name: str, wants_help: bool, **options: Any) -> None:
    """Print a report, over the last 30 days unless told. With no NAME, list them all.

    \b
    tallygate report modules --view always-on
    tallygate report installs --by version --os linux --format csv
    tallygate report modules --by model --stat props.durationMs --since 7d
    tallygate report errors --help
    """
    if wants_help:
        _help(name)
    elif name:
        _run(settings, name, **options)
    else:
        with connect(settings) as (channel, call):
            listed = ReportServiceStub(channel).ListReports(report_pb2.ListReportsRequest(), **call)
        for each in listed.reports:
            _print_description(each)


@click.command(context_settings=_TAKES_FILTERS, add_help_option=False)
@with_settings(*CLIENT)
@_report_options
def rejections(settings: Settings, wants_help: bool, **options: Any) -> None:
    """Show what was rejected or dropped, and which values were bucketed as unknown."""
    if wants_help:
        _help("rejections")
    else:
        _run(settings, "rejections", **options)


def _help(name: str) -> None:
    """From this release's own declarations, so that it needs no running core."""
    click.echo(click.get_current_context().get_help())
    if not name:
        return
    # Imported here, since the store would slow every other use of the command.
    from tallygate_server.core.services.report_answers import describe
    from tallygate_server.store.reports import REPORTS

    if name not in REPORTS:
        raise click.ClickException(f"there is no report {name!r}; try {', '.join(REPORTS)}")
    click.echo()
    _print_description(describe(REPORTS[name]))


def _print_description(report: report_pb2.ReportDescription) -> None:
    def line(label: str, words: Iterable[str], separator: str = ", ") -> None:
        if text := separator.join(words):
            first, others = f"  {label:<9}", " " * 11
            wrapper = textwrap.TextWrapper(100, first, others, break_on_hyphens=False)
            click.echo(wrapper.fill(text))

    title = " ".join((report.name, *(f"--{name} {name.upper()}" for name in report.needs)))
    properties = ["props.KEY"] if report.takes_properties else []
    click.echo(f"{click.style(title, bold=True)}: {report.summary}")
    line("--by", [*report.dimensions, *properties])
    line("filters", [f"--{key.replace('_', '-')}" for key in (*report.filters, *properties)], " ")
    line("--view", report.views)
    line("figures", report.figures)
    for variant in report.variants:
        _print_description(variant)


def _run(
    settings: Settings,
    name: str,
    *,
    by: Sequence[str],
    where: Sequence[str],
    stats: Sequence[str],
    steps: Sequence[str],
    filters: Sequence[str],
    style: str,
    **plain: Any,
) -> None:
    request = report_pb2.RunReportRequest(
        name=name, by=_split(by), stats=_split(stats), steps=_split(steps), where=where, **plain
    )
    tabular.add_filters(request, _pairs(filters))
    with connect(settings, LONG_SEC) as (channel, call):
        answer = ReportServiceStub(channel).RunReport(request, **call)
    rows = _for_people(answer) if style == "table" else tabular.report_rows(answer)
    output.print_rows(answer.columns, rows, style)
    for note in answer.notes:
        click.echo(f"Note: {note}", err=style != "table")


def _for_people(answer: report_pb2.RunReportResponse) -> list[dict[str, Any]]:
    rows = tabular.report_rows(answer)
    for shown, row in zip(rows, answer.rows, strict=True):
        for name, cell in zip(answer.columns, row.cells, strict=True):
            if cell.HasField("number"):
                shown[name] = Decimal(str(cell.number))
        if row.is_partial:
            span = next(name for name in ("weeks_later", "week", "month") if name in shown)
            shown[span] = f"{shown[span]} (part)"
    return rows


def _split(lists: Sequence[str]) -> list[str]:
    return [name for names in lists for name in names.split(",")]


def _pairs(words: Sequence[str]) -> list[tuple[str, str]]:
    pairs, remaining = [], iter(words)
    for word in remaining:
        name, equals, value = word.removeprefix("--").partition("=")
        given = value if equals else next(remaining, None)
        if given is None or not word.startswith("--"):
            raise click.UsageError(f"a filter is written --NAME VALUE, not {word!r}")
        pairs.append((name, given))
    return pairs
