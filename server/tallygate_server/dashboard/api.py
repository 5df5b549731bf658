"""The read API: every report as JSON or CSV."""

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1 import report_pb2
from tallygate_server.common import tabular
from tallygate_server.common.http import json_response
from tallygate_server.common.refusal import Refusal
from tallygate_server.dashboard.client import Client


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
    filters = dict(request.query)
    wanted = filters.pop("format", "json")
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
    elif wanted == "csv":
        response = web.Response(text=tabular.report_csv(report), content_type="text/csv")
        response.headers["Content-Disposition"] = f'attachment; filename="{question.name}.csv"'
    else:
        raise Refusal(pb.REASON_INVALID_VALUE, "format must be json or csv", "format")
    for note in report.notes:
        response.headers.add("X-Report-Note", note)
    return response
