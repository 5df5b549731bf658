"""`tallygate serve`, `core` and `facade`."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

import click
import msgspec

from tallygate_server import logs
from tallygate_server.cli.options import EVERY, with_settings
from tallygate_server.processes.spawning import forget_inherited_metrics_folder
from tallygate_server.processes.supervisor import Supervisor
from tallygate_server.settings import Settings
from tallygate_server.transport import sockets


@click.command()
@with_settings(*EVERY)
def serve(settings: Settings) -> None:
    """Run core, facade and dashboard, as processes that start and stop together."""
    with Supervisor() as supervisor, gateway(supervisor, settings) as (running, news):
        announce(running, news)
        supervisor.watch()


@click.command()
@with_settings(*EVERY)
def core(settings: Settings) -> None:
    """Run the gRPC core alone."""
    forget_inherited_metrics_folder()
    from tallygate_server.processes import roles

    def announce_core(news: roles.News) -> None:
        _print("Tallygate's core is serving.", {"gRPC": news["grpc"], "Database": news["database"]})

    roles.run("core", settings, roles.core(settings), announce_core)


@click.command()
@with_settings(*EVERY)
def facade(settings: Settings) -> None:
    """Run the HTTP facade and the dashboard alone, before the cores at --grpc."""
    logs.configure("supervisor", settings.log_level)
    with _listeners(settings) as (running, listeners), Supervisor() as supervisor:
        supervisor.start(running, *listeners, with_core=False)
        places = {"HTTP": url(running, running.http), "Dashboard": url(running, running.admin)}
        _print("Tallygate's facade is serving.", places)
        supervisor.watch()


@contextmanager
def gateway(
    supervisor: Supervisor, settings: Settings
) -> Iterator[tuple[Settings, dict[str, str]]]:
    """Start everything. Yields the settings with the ports in use, and the core's news."""
    logs.configure("supervisor", settings.log_level)
    with _listeners(settings) as (running, listeners):
        news = supervisor.start(running, *listeners, with_core=True)
        yield msgspec.structs.replace(running, grpc=news["grpc"]), news


def announce(settings: Settings, news: dict[str, str]) -> None:
    places = {
        "HTTP": url(settings, settings.http),
        "gRPC": news["grpc"],
        "Database": news["database"],
        "Dashboard": sign_in_link(settings, code)
        if (code := news.get("code"))
        else url(settings, settings.admin),
    }
    _print("Tallygate is serving.", places)
    click.echo(
        "That link signs you in for the next 15 minutes; `tallygate dashboard` makes another."
        if code
        else "The database is away, so records go to the spool. Once it is back,"
        " `tallygate dashboard` makes a link that signs you in."
    )


def sign_in_link(settings: Settings, code: str) -> str:
    return f"{url(settings, settings.admin)}/login?code={code}"


def url(settings: Settings, address: str) -> str:
    host, _, port = address.rpartition(":")
    reachable = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(host, host)
    return f"{'https' if settings.tls_cert else 'http'}://{reachable}:{port}"


@contextmanager
def _listeners(
    settings: Settings,
) -> Iterator[tuple[Settings, tuple[socket.socket, socket.socket]]]:
    with (
        sockets.listen(settings.http, "http") as http,
        sockets.listen(settings.admin, "admin") as admin,
    ):
        bound = {
            name: f"{getattr(settings, name).rpartition(':')[0]}:{listener.getsockname()[1]}"
            for name, listener in (("http", http), ("admin", admin))
        }
        yield msgspec.structs.replace(settings, **bound), (http, admin)


def _print(headline: str, places: dict[str, str]) -> None:
    click.echo("\n".join([headline, *(f"  {name:<10} {place}" for name, place in places.items())]))
