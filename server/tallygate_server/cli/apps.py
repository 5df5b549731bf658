"""`tallygate app`."""

import click

from tallygate.v1 import admin_pb2
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate_server.cli import output
from tallygate_server.cli.client import LONG_SEC, connect
from tallygate_server.cli.confirming import confirm, yes_option
from tallygate_server.cli.options import CLIENT, with_settings
from tallygate_server.errors import OperatorError
from tallygate_server.formats.times import to_the_second
from tallygate_server.settings import Settings, split_address

_HOW_TO_CONNECT = """\
The app {name} is made. Its key is public: ship it in your product. To send an event:

  curl {url}/v1/events -H 'X-App-Key: {key}' \\
    -d '{{"installation_id": "me", "events": [{{"name": "hello"}}]}}'

From a PostHog SDK: set its host to {url} and its project key to the app's key.
From OpenTelemetry: OTEL_EXPORTER_OTLP_ENDPOINT={url}
                    OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf
                    OTEL_EXPORTER_OTLP_HEADERS=x-app-key={key}

To see what arrived: tallygate export events --app {name}
"""


@click.group()
def app() -> None:
    """Create, list and delete the apps that send events."""


@app.command()
@with_settings(*CLIENT, "http", "public_host")
@click.argument("name")
@click.option("--key", metavar="KEY", help="Adopt a key that shipped clients already have.")
def create(settings: Settings, name: str, key: str | None) -> None:
    """Make an app and print its key."""
    if key == "":  # as from an unset variable; the core would make a key that no client has
        raise OperatorError("--key is empty")
    request = admin_pb2.CreateAppRequest(name=name, key=key or "")
    with connect(settings) as (channel, call):
        made = AdminServiceStub(channel).CreateApp(request, **call).app
    click.echo(_HOW_TO_CONNECT.format(name=made.name, key=made.key, url=_url(settings)), err=True)
    click.echo(made.key)


@app.command("list")
@with_settings(*CLIENT)
@output.format_option
def list_(settings: Settings, style: str) -> None:
    """List the apps, with their keys."""
    with connect(settings) as (channel, call):
        listed = AdminServiceStub(channel).ListApps(admin_pb2.ListAppsRequest(), **call).apps
    rows = [
        {
            "name": each.name,
            "key": each.key,
            "created_at": to_the_second(each.created_at.ToDatetime()),
        }
        for each in listed
    ]
    output.print_rows(("name", "key", "created_at"), rows, style)


@app.command()
@with_settings(*CLIENT)
@click.argument("name")
@yes_option
def delete(settings: Settings, name: str, yes: bool) -> None:
    """Delete an app and all of its records."""
    if not yes:
        confirm(f"This deletes the app {name} and all of its records")
    with connect(settings, LONG_SEC) as (channel, call):
        answer = AdminServiceStub(channel).DeleteApp(admin_pb2.DeleteAppRequest(name=name), **call)
    total = sum(each.count for each in answer.deleted)
    click.echo(f"The app {name} is deleted, with {total:,} record{'' if total == 1 else 's'}.")


def _url(settings: Settings) -> str:
    """Where clients reach the gateway, as far as this command's settings tell."""
    host, port = split_address(settings.http)
    own = f"localhost:{port}" if host in ("0.0.0.0", "::") else settings.http
    return f"{'https' if settings.tls_cert else 'http'}://{settings.public_host or own}"
