"""ReportService. It reads on its own threads and connections, so ingest never waits for it."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import suppress

import prometheus_client

from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1 import report_pb2, report_pb2_grpc
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.services import exporting, report_requests
from tallygate_server.core.upkeep.jobs import Upkeep
from tallygate_server.core.upkeep.retention import Retention
from tallygate_server.refusal import Refusal
from tallygate_server.store import paging, tables
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.reports import REPORTS, ingest

_KINDS = {kind.number: kind for kind in KINDS}
_ON_INSTALL_EVENTS = ("install-funnel", "install-events")
_EXPORT_MESSAGE_CHARS = 512 * 1024  # as UTF-8, safely under gRPC's default limit of 4 MiB

_PROCESS_ID = secrets.token_hex(8)


class ReportService(report_pb2_grpc.ReportServiceServicer):
    def __init__(self, database: Database, upkeep: Upkeep, retention: Retention) -> None:
        self._database = database
        self._upkeep = upkeep
        self._retention = retention

    async def ListReports(
        self, request: report_pb2.ListReportsRequest, context: object
    ) -> report_pb2.ListReportsResponse:
        return report_pb2.ListReportsResponse(
            reports=(
                report_pb2.ReportDescription(
                    name=report.name,
                    summary=report.summary,
                    filters=report_requests.filter_names(report),
                    dimensions=report.dimensions,
                    default_by=report.default_by,
                )
                for report in REPORTS.values()
            )
        )

    async def RunReport(
        self, request: report_pb2.RunReportRequest, context: object
    ) -> report_pb2.RunReportResponse:
        today = Receipt.now().day
        report, query = report_requests.understand(request, today)
        with suppress(StoreUnavailable):  # a database that takes no writes can still answer
            if report.reads:
                since = report_requests.days_before(query.since, report.looks_back_days)
                await self._upkeep.summarise(report.reads, since, query.until)
            if report in ingest.REPORTS:
                await self._upkeep.save_counts()
        response = await self._database.scan(
            lambda connection: report_requests.answer(report, query, report.run(connection, query))
        )
        kept_days = self._retention.days_or_default(tables.install_events)
        oldest_whole_day = report_requests.days_before(today, kept_days - 1)
        if report.name in _ON_INSTALL_EVENTS and query.since < oldest_whole_day:
            response.notes.append(
                f"The range reaches past event retention ({kept_days} days). Before"
                f" {oldest_whole_day} only beacons remain: started, completed and failed."
            )
        return response

    async def Export(
        self, request: report_pb2.ExportRequest, context: object
    ) -> AsyncIterator[report_pb2.ExportResponse]:
        if (kind := _KINDS.get(request.kind)) is None:
            raise Refusal.missing("kind")
        since, until = report_requests.day_range(request.since, request.until)
        having = {"app": request.app} if request.app else {}
        if having and "app" not in kind.table.columns:
            raise Refusal(pb.REASON_FORBIDDEN_FIELD, "these records belong to no app", "app")
        columns = exporting.exported_columns(kind)
        page: list[tables.Row] = []
        throttle = self._database.throttle()
        batch: list[str] = []
        size = 0
        while page := await self._database.scan(
            paging.next_page, kind.table, page, since, until, having
        ):
            for record in await asyncio.to_thread(exporting.exported, kind, page):
                batch.append(record)
                size += len(record)
                if size >= _EXPORT_MESSAGE_CHARS:
                    yield report_pb2.ExportResponse(columns=columns, records=batch)
                    batch, size = [], 0
            await asyncio.sleep(throttle.pause_sec())
        yield report_pb2.ExportResponse(columns=columns, records=batch)

    async def GetMetrics(
        self, request: report_pb2.GetMetricsRequest, context: object
    ) -> report_pb2.GetMetricsResponse:
        text = prometheus_client.generate_latest().decode()
        return report_pb2.GetMetricsResponse(text=text, process_id=_PROCESS_ID)
