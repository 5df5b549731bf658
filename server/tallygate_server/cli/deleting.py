"""`tallygate purge` and `erase`."""

from collections.abc import Sequence
from typing import Any

import click

from tallygate.v1 import admin_pb2
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate_server.cli.client import LONG_SEC, connect
from tallygate_server.cli.options import CLIENT, with_settings
from tallygate_server.cli.output import RECORD_KINDS
from tallygate_server.settings import Settings


@click.command()
@with_settings(*CLIENT)
def purge(settings: Settings) -> None:
    """Delete now what is past its retention."""
    with connect(settings, LONG_SEC) as (channel, call):
        _print("Purged", AdminServiceStub(channel).Purge(admin_pb2.PurgeRequest(), **call).deleted)


@click.command()
@with_settings(*CLIENT)
@click.option("--machine-id", metavar="ID", help="A Lowkey machine, with its sha256: prefix.")
@click.option("--install-id", metavar="ID", help="A Lowkey install.")
@click.option("--installation-id", metavar="ID", help="An analytics.v2 installation.")
@click.option("--instance-id", metavar="ID", help="An instance, in any protocol.")
def erase(settings: Settings, **ids: str | None) -> None:
    """Delete every record that carries an id, and say how many."""
    given: dict[str, Any] = {name: value for name, value in ids.items() if value is not None}
    if len(given) != 1:
        raise click.UsageError("give exactly one of the four ids")
    request = admin_pb2.EraseRequest(**given)
    with connect(settings, LONG_SEC) as (channel, call):
        deleted = AdminServiceStub(channel).Erase(request, **call).deleted
    _print("Erased", deleted)
    if not any(each.count for each in deleted):
        click.echo("Give the id as `tallygate export` shows it, with any prefix.", err=True)


def _print(verb: str, deleted: Sequence[admin_pb2.Deleted]) -> None:
    names = {kind: name for name, kind in RECORD_KINDS.items()}
    total = sum(each.count for each in deleted)
    click.echo(f"{verb} {total} record{'' if total == 1 else 's'}.")
    for each in deleted:
        click.echo(f"  {names[each.kind]:<15} {each.count}")
