"""`tallygate demo`. It reads no setting of the operator's, so it cannot reach their data."""

import shlex
import signal
import tempfile
from pathlib import Path

import click

from tallygate_server.cli.options import Command
from tallygate_server.cli.serving import announce, gateway
from tallygate_server.dashboard import DEMO_MARKER
from tallygate_server.processes.supervisor import Supervisor
from tallygate_server.settings import load_settings
from tallygate_server.transport import sockets


def _listeners(command: Command) -> Command:
    """Not the usual ports: real clients might be sending there, and would lose their data."""
    for name in ("admin", "grpc", "http"):
        help_text = "As for serve.  [default: a free port]"
        option = click.option(
            f"--{name}", metavar="HOST:PORT", default="127.0.0.1:0", help=help_text
        )
        command = option(command)
    return command


@click.command()
@_listeners
def demo(**addresses: str) -> None:
    """Serve a throwaway database of made-up data, to look around the dashboard."""
    from tallygate_server.cli.demo.filling import fill

    # Closing the terminal must delete the database too.
    signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="tallygate-demo-") as folder:
        flags = {**addresses, "data_dir": folder, "log_level": "error"}
        settings = load_settings(flags, environ={})
        for name, address in addresses.items():
            sockets.listen(address, name).close()  # fail before the wait, not after it
        Path(folder, DEMO_MARKER).touch()
        fill(settings)
        with Supervisor() as supervisor, gateway(supervisor, settings) as (running, news):
            announce(running, news)
            where = ["--grpc", running.grpc, "--admin", running.admin, "--data-dir", folder]
            click.echo(f"For this demo: tallygate dashboard {shlex.join(where)}")
            click.echo("All of its data is made up. Ctrl-C stops it and deletes the data.")
            supervisor.watch()
