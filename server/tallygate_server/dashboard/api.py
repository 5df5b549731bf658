"""The read API: every report as JSON or CSV."""

import re
from collections.abc import Sequence

import msgspec
from aiohttp import web
from google.protobuf.json_format import MessageToDict

from tallygate.v1 import report_pb2
from tallygate_server.dashboard.client import Client
from tallygate_server.dashboard.selection import invalid, require_one_of
from tallygate_server.formats import tabular
from tallygate_server.formats.escaping import inert
from tallygate_server.transport.http import json_response

_ONE_VALUE = ("format", "since", "until", "limit")
_OPTIONS = (*_ONE_VALUE, "by", "stat", "steps", "where")


async def list_reports(request: web.Request) -> web.Response:
    listed = await Client(request).list_reports()
    return json_response(
        [
            MessageToDict(
                report, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
            )
            for report in listed.reports
        ]
    )


async def run_report(request: web.Request) -> web.Response:
    """Every query parameter that is not one of a report's options is a filter."""
    query = request.query
    wanted, since, until, limit = (_only(name, query.getall(name, [])) for name in _ONE_VALUE)
    require_one_of("format", wanted := wanted or "json", ("json", "csv"))
    if limit and not re.fullmatch(r"[1-9][0-9]{0,8}", limit):
        raise invalid("limit", f"limit must be a whole number from 1 on, not {limit[:40]!r}")
    question = report_pb2.RunReportRequest(
        name=request.match_info["name"],
        since=since,
        until=until,
        limit=int(limit or 0),
        by=filter(None, ",".join(query.getall("by", [])).split(",")),
        stats=filter(None, ",".join(query.getall("stat", [])).split(",")),
        steps=filter(None, ",".join(query.getall("steps", [])).split(",")),
        where=query.getall("where", []),
    )
    tabular.add_filters(question, [pair for pair in query.items() if pair[0] not in _OPTIONS])
    report = await Client(request).report(question)
    if wanted == "json":
        rows = inert(msgspec.json.encode(tabular.report_rows(report)).decode())
        response = web.Response(body=rows.encode(), content_type="application/json")
    else:
        response = web.Response(text=tabular.report_csv(report), content_type="text/csv")
        response.headers["Content-Disposition"] = f'attachment; filename="{question.name}.csv"'
    for note in report.notes:
        response.headers.add("X-Report-Note", note)
    return response


def parameters(request: web.Request) -> dict[str, str]:
    return {name: _only(name, request.query.getall(name)) for name in request.query}


def _only(name: str, values: Sequence[str]) -> str:
    """Of a repeated parameter, using either value alone would give a wrong figure in silence."""
    if len(set(values)) > 1:
        raise invalid(name[:40], f"{name[:40]!r} is given twice; it takes one value")
    return values[0] if values else ""
