"""The `tallygate` command. Whatever the operator must mend is one line, with no traceback."""

import importlib
import os
from typing import Any

import click

from tallygate_server.errors import OperatorError
from tallygate_server.settings import SettingsError

# gRPC's own log prints peers' addresses. It reads this once, when it is first imported.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

# Imported on use: the supervisor stays small, and a restarted core is quickly back.
_COMMANDS = {
    "serve": "serving",
    "core": "serving",
    "facade": "serving",
    "demo": "demo",
    "dashboard": "dashboard",
    "report": "reports",
    "rejections": "reports",
    "export": "reading",
    "tail": "tail",
    "alerts": "alerts",
    "config": "config",
    "token": "tokens",
    "purge": "deleting",
    "erase": "deleting",
    "bridge": "bridge",
    "backup": "database",
    "db": "database",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"{__name__}.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (OperatorError, SettingsError) as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tallygate")
def main() -> None:
    """A self-hosted telemetry gateway."""
