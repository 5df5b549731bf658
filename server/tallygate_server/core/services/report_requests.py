"""Turns a report request into a query, and the rows into an answer."""

import re
from datetime import date, timedelta
from typing import Any

from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1 import report_pb2
from tallygate_server.core.rules.fields import repaired
from tallygate_server.refusal import Refusal
from tallygate_server.store.reports import REPORTS
from tallygate_server.store.reports.base import Cells, Query, Report

_DAY = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_DEFAULT_DAYS = 30
_MOST_FILLED_DAYS = 50_000


def day_range(since: str, until: str) -> tuple[str, str]:
    """Checks both ends. An empty one is open."""
    first, last = _day(since or "0001-01-01", "since"), _day(until or "9999-12-31", "until")
    if first > last:
        raise _invalid("since", f"since ({first}) is after until ({last})")
    return first.isoformat(), last.isoformat()


def days_before(day: str, days: int) -> str:
    first = date.fromisoformat(day)
    return (first - timedelta(min(days, first.toordinal() - 1))).isoformat()


def filter_names(report: Report) -> tuple[str, ...]:
    return (*report.filters, "view") if report.views else report.filters


def understand(request: report_pb2.RunReportRequest, today: str) -> tuple[Report, Query]:
    if (report := REPORTS.get(request.name)) is None:
        message = f"there is no report {request.name[:40]!r}; try {', '.join(REPORTS)}"
        raise Refusal(pb.REASON_NOT_FOUND, message, "name")
    since, until = day_range(request.since, request.until or today)
    if not request.since:
        since = days_before(until, _DEFAULT_DAYS - 1)
    if report.looks_back_days and since < days_before(until, _MOST_FILLED_DAYS):
        raise _invalid("since", f"{report.name} covers {_MOST_FILLED_DAYS:,} days at most")

    filters = {_snake(name): repaired(value) or None for name, value in request.filters.items()}
    for name in filters:
        _one_of(name, filter_names(report), "filters", f"{report.name} filters by")
    by = report.default_by
    if view := filters.pop("view", None):
        _one_of(view, tuple(report.views), "filters", "view is")
        preset, by = report.views[view]
        for name, value in preset.items():
            if filters.setdefault(name, value) != value:
                raise _invalid("filters", f"the view {view} keeps only {name} {value}")
    if request.by:
        by = () if request.by == ["total"] else tuple(map(_snake, request.by))
        for name in by:
            _one_of(name, report.dimensions, "by", f"{report.name} groups by total alone, or by")
    return report, Query(since, until, tuple(dict.fromkeys(by + report.always_by)), filters)


def answer(report: Report, query: Query, rows: list[Cells]) -> report_pb2.RunReportResponse:
    width = len(query.by)
    times = [place for place, name in enumerate(query.by) if name in ("day", "week")]

    def order(row: Cells) -> tuple[Any, ...]:
        return [row[place] for place in times], -row[width], [text or "" for text in row[:width]]

    response = report_pb2.RunReportResponse(columns=query.by + report.figures, notes=report.notes)
    for row in rows if report.is_funnel else sorted(rows, key=order):
        response.rows.add(cells=map(_cell, row))
    return response


def _cell(value: str | float | None) -> report_pb2.Cell:
    match value:
        case str():
            return report_pb2.Cell(text=value)
        case int():
            return report_pb2.Cell(integer=value)
        case float():
            return report_pb2.Cell(share=value)
    return report_pb2.Cell()


def _day(text: str, field: str) -> date:
    try:
        if _DAY.fullmatch(text):
            return date.fromisoformat(text)
    except ValueError:
        pass
    raise _invalid(field, f"{field} must be a day written YYYY-MM-DD, not {text[:40]!r}")


def _snake(name: str) -> str:
    return name.strip().replace("-", "_")


def _one_of(name: str, allowed: tuple[str, ...], field: str, lead: str) -> None:
    if name not in allowed:
        raise _invalid(field, f"{lead} {', '.join(allowed)}; not {name[:40]!r}")


def _invalid(field: str, message: str) -> Refusal:
    return Refusal(pb.REASON_INVALID_VALUE, message, field)
