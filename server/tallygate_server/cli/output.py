"""Prints rows for people or for programs. What a client sent stays text, on a terminal too."""

import json
import sys
from collections.abc import Mapping, Sequence
from decimal import Decimal

import click
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from tallygate.v1 import report_pb2
from tallygate_server.formats import tabular

RECORD_KINDS = {
    name.removeprefix("RECORD_KIND_").lower().replace("_", "-"): kind
    for name, kind in report_pb2.RecordKind.items()
    if kind
}
format_option = click.option(
    "--format", "style", type=click.Choice(["table", "json", "csv"]), default="table"
)


def write(text: str) -> None:
    """UTF-8 whatever the locale."""
    unwritten = memoryview(text.encode())
    while unwritten:  # under PYTHONUNBUFFERED, a disk that fills takes a part and raises nothing
        unwritten = unwritten[sys.stdout.buffer.write(unwritten) :]
    sys.stdout.buffer.flush()


def print_rows(columns: Sequence[str], rows: Sequence[Mapping[str, object]], style: str) -> None:
    if style == "json":
        write(json.dumps(rows, indent=2) + "\n")
    elif style == "csv":
        write(tabular.to_csv([columns, *(row.values() for row in rows)]))
    else:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for name in columns:
            numeric = any(isinstance(row[name], int | float | Decimal) for row in rows)
            heading = Text(_shown(name))  # a property's key, whose brackets are no markup
            table.add_column(heading, justify="right" if numeric else "left", overflow="fold")
        for row in rows:
            table.add_row(*(Text(_shown(value)) for value in row.values()))
        Console(width=None if sys.stdout.isatty() else 10_000).print(table)


def progress_bar() -> Progress:
    return Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)
    )


def _shown(value: object) -> str:
    match value:
        case None:
            return "-"
        case float():
            return f"{value:.1%}"
        case int() | Decimal():
            return f"{value:,}"
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(value))
