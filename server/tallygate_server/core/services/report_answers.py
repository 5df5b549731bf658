"""Turns a report's groups into its answer, and a report into its description."""

import calendar
from datetime import date
from typing import Any

from tallygate.v1 import report_pb2
from tallygate_server.core.services.report_requests import filter_names
from tallygate_server.store.counts import OTHER
from tallygate_server.store.history.answering import Answer
from tallygate_server.store.reports.engine.query import PERIODS, Group, Query, Share
from tallygate_server.store.reports.engine.report import Funnel, Report
from tallygate_server.store.reports.spellings import version_order

_INT64 = 2**63


def describe(report: Report) -> report_pb2.ReportDescription:
    return report_pb2.ReportDescription(
        name=report.name,
        summary=report.summary,
        filters=filter_names(report),
        dimensions=report.dimensions,
        default_by=report.default_by,
        figures=report.figure_names(Query("", "")),
        takes_properties=report.source.properties is not None,
        takes_stats=report.takes_stats,
        takes_steps=report.takes_steps,
        views=report.views,
        needs=report.needs,
        variants=map(describe, report.variants),
    )


def answer(report: Report, query: Query, found: Answer) -> report_pb2.RunReportResponse:
    groups = found.groups
    response = report_pb2.RunReportResponse(
        columns=query.by + report.figure_names(query),
        notes=(*report.notes, *found.notes),
        known_since=found.known_since,
    )
    cut_periods: dict[str, None] = {}
    for group in groups if report.orders_its_rows else _in_order(report, query, groups):
        values = dict(zip(query.by, group.key, strict=True))
        if group.is_rest:
            values |= {name: OTHER for name in query.by if name not in PERIODS + report.always_by}
        cut = [
            f"the {period} of {start}"
            for period in ("week", "month")
            if (start := values.get(period)) and _is_cut(period, start, query)
        ]
        cut_periods |= dict.fromkeys(cut)
        cells = map(_cell, (*values.values(), *group.figures))
        response.rows.add(
            cells=cells, is_rest=group.is_rest, is_partial=group.is_partial or bool(cut)
        )
    if cut_periods:
        response.notes.append(f"The range holds only a part of {' and of '.join(cut_periods)}.")
    return response


def _in_order(report: Report, query: Query, groups: list[Group]) -> list[Group]:
    """By time, then largest first with the rest last, then by name."""
    step = report.step_column if isinstance(report, Funnel) else None
    places = {name: place for place, name in enumerate(query.by) if name != step}
    times = [place for name, place in places.items() if name in PERIODS]
    versions = {place for name, place in places.items() if name.endswith(("version", "runtime"))}
    sizes: dict[Any, int] = {}

    def order(group: Group) -> tuple[Any, ...]:
        texts = {place: group.key[place] or "" for place in places.values()}
        # A funnel's steps stay together and in order, placed by the size of the first.
        size = sizes.setdefault((group.is_rest, *texts.values()), group.figures[0] or 0)
        names = [version_order(text) if at in versions else text for at, text in texts.items()]
        return [texts[place] for place in times], group.is_rest, -size, names

    return sorted(groups, key=order)


def _is_cut(period: str, start: str, query: Query) -> bool:
    first = date.fromisoformat(start if period == "week" else f"{start}-01")
    days = 7 if period == "week" else calendar.monthrange(first.year, first.month)[1]
    days_in_range = (date.fromisoformat(query.until) - first).days + 1
    return first.isoformat() < query.since or days_in_range < days


def _cell(value: str | float | None) -> report_pb2.Cell:
    match value:
        case str():
            return report_pb2.Cell(text=value)
        case Share():
            return report_pb2.Cell(share=value)
        case int() | float():
            if isinstance(value, int) and -_INT64 <= value < _INT64:
                return report_pb2.Cell(integer=value)
            return report_pb2.Cell(number=value)
    return report_pb2.Cell()
