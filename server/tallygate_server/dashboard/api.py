"""The read API: every report as JSON or CSV."""

from aiohttp import web

from tallygate.v1 import report_pb2
from tallygate_server.dashboard.client import Client
from tallygate_server.dashboard.selection import invalid, require_one_of
from tallygate_server.formats import tabular
from tallygate_server.transport.http import json_response


async def list_reports(request: web.Request) -> web.Response:
    return json_response(
        [
            {
                "name": report.name,
                "summary": report.summary,
                "filters": list(report.filters),
                "dimensions": list(report.dimensions),
                "default_by": list(report.default_by),
            }
            for report in (await Client(request).list_reports()).reports
        ]
    )


async def run_report(request: web.Request) -> web.Response:
    """Every query parameter that is not since, until, by or format is a filter."""
    filters = parameters(request)
    wanted = filters.pop("format", "json")
    require_one_of("format", wanted, ("json", "csv"))
    question = report_pb2.RunReportRequest(
        name=request.match_info["name"],
        since=filters.pop("since", ""),
        until=filters.pop("until", ""),
        by=filter(None, filters.pop("by", "").split(",")),
    )
    question.filters.update(filters)
    report = await Client(request).report(question)
    if wanted == "json":
        response = json_response(tabular.report_rows(report))
    else:
        response = web.Response(text=tabular.report_csv(report), content_type="text/csv")
        response.headers["Content-Disposition"] = f'attachment; filename="{question.name}.csv"'
    for note in report.notes:
        response.headers.add("X-Report-Note", note)
    return response


def parameters(request: web.Request) -> dict[str, str]:
    """Of a repeated parameter, using either value alone would give a wrong figure in silence."""
    found: dict[str, str] = {}
    for name, value in request.query.items():
        if found.setdefault(name, value) != value:
            raise invalid(name[:40], f"{name[:40]!r} is given twice; it takes one value")
    return found
