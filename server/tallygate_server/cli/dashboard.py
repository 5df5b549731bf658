"""`tallygate dashboard`."""

import click

from tallygate.v1 import admin_pb2
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate_server.cli.client import connect
from tallygate_server.cli.options import CLIENT, with_settings
from tallygate_server.cli.serving import sign_in_link
from tallygate_server.settings import Settings


@click.command()
@with_settings("admin", *CLIENT, "tls_cert", "tls_key")
def dashboard(settings: Settings) -> None:
    """Print a link that signs you in to the dashboard for the next 15 minutes."""
    with connect(settings) as (channel, call):
        made = AdminServiceStub(channel).CreateSignInCode(
            admin_pb2.CreateSignInCodeRequest(), **call
        )
    link = sign_in_link(settings, made.code)
    if settings.tls_ca:  # a core with TLS has it on every listener
        link = link.replace("http://", "https://", 1)
    click.echo(link)
