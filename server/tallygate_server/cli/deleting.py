"""`tallygate purge` and `erase`."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import click

from tallygate.v1 import admin_pb2
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate_server.cli.client import LONG_SEC, connect
from tallygate_server.cli.confirming import confirm, yes_option
from tallygate_server.cli.options import CLIENT, with_settings
from tallygate_server.cli.output import RECORD_KINDS
from tallygate_server.formats.times import to_the_second
from tallygate_server.settings import Settings

_KIND_NAMES = {kind: name for name, kind in RECORD_KINDS.items()}


@click.command()
@with_settings(*CLIENT)
def purge(settings: Settings) -> None:
    """Delete now what is past its retention."""
    with connect(settings, LONG_SEC) as (channel, call):
        _print("Purged", AdminServiceStub(channel).Purge(admin_pb2.PurgeRequest(), **call))


@click.command()
@with_settings(*CLIENT)
@click.option("--machine-id", metavar="ID", help="A Lowkey machine, with its sha256: prefix.")
@click.option("--install-id", metavar="ID", help="A Lowkey install.")
@click.option(
    "--installation-id", metavar="ID", help="An installation of an app or of analytics.v2."
)
@click.option("--instance-id", metavar="ID", help="An instance, in any protocol.")
@click.option("--kind", type=click.Choice(list(RECORD_KINDS)), help="With the two times below.")
@click.option("--received-since", metavar="TIME", help="From this UTC day or time.")
@click.option("--received-until", metavar="TIME", help="Through this UTC day, or before this time.")
@yes_option
def erase(
    settings: Settings,
    kind: str | None,
    received_since: str | None,
    received_until: str | None,
    yes: bool,
    **ids: str | None,
) -> None:
    """Delete every record that carries an id, and say how many.

    Or delete the records of one kind that arrived in a span of time, after a question.
    """
    given: dict[str, Any] = {name: value for name, value in ids.items() if value is not None}
    span = (kind, received_since, received_until)
    if span == (None, None, None):
        if len(given) != 1:
            raise click.UsageError("give exactly one of the four ids, or a kind and two times")
        answer = _erase(settings, admin_pb2.EraseRequest(**given))
        _print("Erased", answer)
        if not _total(answer):
            click.echo("Give the id as `tallygate export` shows it, with any prefix.", err=True)
    elif kind and received_since and received_until and not given:
        since = _moment(received_since, "--received-since", ends_a_day=False)
        until = _moment(received_until, "--received-until", ends_a_day=True)
        _erase_received(settings, kind, since, until, asks=not yes)
    else:
        raise click.UsageError("give --kind, --received-since and --received-until, and no id")


def _erase_received(
    settings: Settings, kind: str, since: datetime, until: datetime, *, asks: bool
) -> None:
    if since < (now := datetime.now(UTC)):
        until = min(until, now)  # what arrives while the question is open has not been counted
    request = admin_pb2.EraseRequest(received=admin_pb2.ReceivedSpan(kind=RECORD_KINDS[kind]))
    request.received.since.FromDatetime(since)
    request.received.until.FromDatetime(until)
    if asks:
        request.received.count_only = True
        count = _total(_erase(settings, request))
        span = f"from {to_the_second(since)} until {to_the_second(until)}"
        which = f"of kind {kind}, received {span}"
        if not count:
            click.echo(f"There is no record {which}.")
            return
        confirm(f"This deletes {_records(count)} {which}")
        request.received.count_only = False
    _print("Erased", _erase(settings, request))


def _erase(settings: Settings, request: admin_pb2.EraseRequest) -> admin_pb2.EraseResponse:
    with connect(settings, LONG_SEC) as (channel, call):
        return AdminServiceStub(channel).Erase(request, **call)


def _moment(text: str, flag: str, *, ends_a_day: bool) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
        if ends_a_day and len(text) <= len("YYYY-MM-DD") and moment.date() < date.max:
            moment += timedelta(days=1)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        message = "write it like 2026-01-31, 2026-01-31T09:30 or 2026-01-31T09:30:00+01:00"
        raise click.BadParameter(message, param_hint=flag) from None


def _records(count: int) -> str:
    return f"{count} record{'' if count == 1 else 's'}"


def _total(answer: admin_pb2.PurgeResponse | admin_pb2.EraseResponse) -> int:
    return sum(each.count for each in answer.deleted)


def _print(verb: str, answer: admin_pb2.PurgeResponse | admin_pb2.EraseResponse) -> None:
    click.echo(f"{verb} {_records(_total(answer))}.")
    for each in answer.deleted:
        click.echo(f"  {_KIND_NAMES[each.kind]:<15} {each.count}")
    for note in answer.notes:
        click.echo(note, err=True)
