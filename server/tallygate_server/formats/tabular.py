"""Reports and records as CSV and JSON, alike for the command line and the admin listener."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from tallygate.v1 import report_pb2
from tallygate_server.formats.escaping import inert

# Where a spreadsheet would see a formula begin. One that splits at semicolons or tabs takes no
# notice of our quotes, so for it a cell also begins after those, and after a line break.
_FORMULA = re.compile(r'^(?=[\t\r\n])|(?:^|(?<=[;\t\n]))(?=(?:[^\S\t\n]|")*[=+\-@])')
_NEEDS_QUOTES = re.compile(r'[,;"\t\n]')


def add_filters(request: report_pb2.RunReportRequest, pairs: Sequence[tuple[str, str]]) -> None:
    """`filters` holds one value for each name, so any more go into `where`."""
    for name, value in pairs:
        if name in request.filters:
            request.where.append(f"{name}={value}")
        else:
            request.filters[name] = value


def report_rows(report: report_pb2.RunReportResponse) -> list[dict[str, Any]]:
    return [dict(zip(report.columns, map(_value, row.cells), strict=True)) for row in report.rows]


def to_csv(rows: Iterable[Iterable[object]]) -> str:
    return "".join((",".join(map(_csv_cell, row)) or '""') + "\r\n" for row in rows)


def report_csv(report: report_pb2.RunReportResponse) -> str:
    rows: Iterable[Sequence[object]] = ([_value(cell) for cell in row.cells] for row in report.rows)
    return to_csv([report.columns, *rows])


def _value(cell: report_pb2.Cell) -> Any:
    kind = cell.WhichOneof("value")
    return getattr(cell, kind) if kind else None


def _csv_cell(value: object) -> str:
    if isinstance(value, str):
        text = inert(_FORMULA.sub("'", value))  # after an apostrophe, a formula is text
    elif isinstance(value, bool | dict | list):
        text = inert(msgspec.json.encode(value).decode()).replace(";", r"\u003b")
    else:
        return "" if value is None else str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
