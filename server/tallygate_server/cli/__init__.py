"""The `tallygate` command. Whatever the operator must mend is one line, with no traceback."""

import errno
import importlib
import os
import sys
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
    "app": "apps",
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

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"{__name__}.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        _keep_summaries_whole(command)
        return command

    def main(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().main(*arguments, **options)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            # Or what is left in the buffer would fail once more, at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(f"Error: cannot write {error.filename or 'the output'}: {error.strerror}")

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (OperatorError, SettingsError) as error:
            raise click.ClickException(str(error)) from None


def _keep_summaries_whole(command: click.Command) -> None:
    """In a list of commands, click would cut each one's first sentence to fit on a line."""
    command.short_help = command.get_short_help_str(limit=sys.maxsize)
    if isinstance(command, click.Group):
        for below in command.commands.values():
            _keep_summaries_whole(below)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tallygate")
def main() -> None:
    """A self-hosted telemetry gateway."""
