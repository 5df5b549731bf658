"""`tallygate token`."""

import click

from tallygate.v1 import admin_pb2
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate_server.cli import output
from tallygate_server.cli.client import connect
from tallygate_server.cli.options import CLIENT, with_settings
from tallygate_server.formats.times import to_the_second
from tallygate_server.settings import Settings

_SCOPES = {
    name.removeprefix("SCOPE_").lower(): scope for name, scope in admin_pb2.Scope.items() if scope
}


@click.group()
def token() -> None:
    """Create, list and revoke bearer tokens."""


@token.command()
@with_settings(*CLIENT)
@click.argument("name", default="")
@click.option(
    "--scope",
    "scopes",
    type=click.Choice(list(_SCOPES)),
    multiple=True,
    required=True,
    help="May be repeated. admin includes the others.",
)
def create(settings: Settings, name: str, scopes: tuple[str, ...]) -> None:
    """Make a token and print its secret, which cannot be shown again."""
    request = admin_pb2.CreateTokenRequest(name=name, scopes=[_SCOPES[scope] for scope in scopes])
    with connect(settings) as (channel, call):
        created = AdminServiceStub(channel).CreateToken(request, **call)
    click.echo(f"Token {created.token.id} is made. Its secret is shown only now:", err=True)
    click.echo(created.secret)


@token.command("list")
@with_settings(*CLIENT)
@output.format_option
def list_(settings: Settings, style: str) -> None:
    """List the tokens, without their secrets."""
    with connect(settings) as (channel, call):
        listed = AdminServiceStub(channel).ListTokens(admin_pb2.ListTokensRequest(), **call)
    columns = ("id", "name", "scopes", "created_at", "revoked_at")
    rows = [dict(zip(columns, _cells(each), strict=True)) for each in listed.tokens]
    output.print_rows(columns, rows, style)


@token.command()
@with_settings(*CLIENT)
@click.argument("id_or_name")
def revoke(settings: Settings, id_or_name: str) -> None:
    """Revoke a token, and end the dashboard sessions that it opened."""
    request = admin_pb2.RevokeTokenRequest(id=id_or_name)
    with connect(settings) as (channel, call):
        revoked = AdminServiceStub(channel).RevokeToken(request, **call)
    click.echo(f"Token {revoked.token.id} is revoked.")


def _cells(each: admin_pb2.Token) -> tuple[str | None, ...]:
    scopes = " ".join(name for name, scope in _SCOPES.items() if scope in each.scopes)
    created, revoked = (
        to_the_second(moment.ToDatetime()) if moment.seconds else None
        for moment in (each.created_at, each.revoked_at)
    )
    return each.id, each.name, scopes, created, revoked
