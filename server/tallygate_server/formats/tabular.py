"""Reports and records as CSV and JSON, alike for the command line and the admin listener."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from tallygate.v1 import report_pb2

_FORMULA_STARTS = ("=", "+", "-", "@")


def report_rows(report: report_pb2.RunReportResponse) -> list[dict[str, Any]]:
    return [dict(zip(report.columns, map(_value, row.cells), strict=True)) for row in report.rows]


def to_csv(rows: Iterable[Iterable[object]]) -> str:
    out = io.StringIO()
    csv.writer(out).writerows([_csv_cell(value) for value in row] for row in rows)
    return out.getvalue()


def report_csv(report: report_pb2.RunReportResponse) -> str:
    rows: Iterable[Sequence[object]] = ([_value(cell) for cell in row.cells] for row in report.rows)
    return to_csv([report.columns, *rows])


def _value(cell: report_pb2.Cell) -> Any:
    kind = cell.WhichOneof("value")
    return getattr(cell, kind) if kind else None


def _csv_cell(value: object) -> object:
    if isinstance(value, str):
        # A spreadsheet runs a cell that starts like a formula; after an apostrophe it is text.
        risky = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r", "\n"))
        return f"'{value}" if risky else value
    if isinstance(value, bool | dict | list):
        return msgspec.json.encode(value).decode()
    return value
