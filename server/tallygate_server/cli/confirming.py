"""Asks before a command destroys records."""

import sys

import click

from tallygate_server.errors import OperatorError

yes_option = click.option("--yes", is_flag=True, help="Do not ask before deleting records.")


def can_ask() -> bool:
    return bool(sys.stdin and sys.stdin.isatty())


def confirm(consequence: str) -> None:
    """Return only if the operator agrees. `consequence` is a sentence without its full stop."""
    if not can_ask():
        raise OperatorError(f"{consequence}. To go ahead, add --yes")
    click.confirm(f"{consequence}. Go ahead?", abort=True, err=True)
