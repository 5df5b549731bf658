"""Gives a command the flags of the settings that it uses, and hands it the result."""

import functools
import logging
from collections.abc import Callable
from typing import Any, get_args

import click
import msgspec

from tallygate_server import logs
from tallygate_server.settings import FIELDS, Settings, load_settings, require_utf8
from tallygate_server.stray_variables import find_strays, require_certain_database

Command = Callable[..., None]

EVERY = tuple(FIELDS)
STORAGE = ("data_dir", "database_url")
CLIENT = (
    "grpc",
    "data_dir",
    "token",
    "tls_ca",
    "tls_server_name",
    "tls_client_cert",
    "tls_client_key",
)


def with_settings(*names: str, changes_database: bool = False) -> Callable[[Command], Command]:
    """The command gets a `Settings` as its first argument."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(config: str | None, **arguments: Any) -> None:
            flags = {name: arguments.pop(name) for name in names}
            for name, given in arguments.items():
                for text in given if isinstance(given, tuple) else (given,):
                    require_utf8(text, name)
            settings = load_settings(flags, config)
            if changes_database:
                require_certain_database(settings, flags | {"config": config})
            _warn_of_strays(settings, serves=names == EVERY)
            command(settings, **arguments)

        decorated: Command = run
        for name in reversed(names):
            decorated = _option(name)(decorated)
        return click.option("--config", metavar="FILE", help="A TOML file of settings.")(decorated)

    return decorate


def _warn_of_strays(settings: Settings, *, serves: bool) -> None:
    for stray in find_strays():
        if serves:  # so its standard error is a log, where each line is JSON
            logs.configure("command", settings.log_level)
            logs.event(logging.WARNING, str(stray))
        else:
            click.echo(f"Warning: {stray}", err=True)


def _option(name: str) -> Callable[[Command], Command]:
    field, flag = FIELDS[name], name.replace("_", "-")
    kind, meta = get_args(field.type)
    help_text = meta.description
    if field.default not in ("", msgspec.NODEFAULT):
        help_text += f"  [default: {str(field.default).lower()}]"
    if kind is bool:
        return click.option(f"--{flag}/--no-{flag}", default=None, help=help_text)
    return click.option(
        f"--{flag}", metavar="N" if kind in (int, float) else "TEXT", help=help_text
    )
