"""ReportService. It reads on its own threads and connections, so ingest never waits for it."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress

import prometheus_client

from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1 import report_pb2, report_pb2_grpc, source_pb2
from tallygate_server.core.ingest.tally import Tally
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.privacy import Privacy
from tallygate_server.core.rules.fields import Receipt, repaired
from tallygate_server.core.rules.vocabulary import Vocabulary
from tallygate_server.core.services import exporting, report_requests, sources
from tallygate_server.core.services.report_answers import answer, describe
from tallygate_server.core.services.selecting import selected
from tallygate_server.core.upkeep.retention import Retention
from tallygate_server.refusal import Refusal
from tallygate_server.store import apps, counts, paging, tables
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.history import answering
from tallygate_server.store.reports import REPORTS
from tallygate_server.store.reports.engine import stopping
from tallygate_server.store.reports.engine.query import Query, TooManyRows
from tallygate_server.store.reports.engine.report import Kept, Report
from tallygate_server.store.writing.spool import Spool

_KINDS = {kind.number: kind for kind in KINDS}
_EXPORT_MESSAGE_CHARS = 512 * 1024  # as UTF-8, safely under gRPC's default limit of 4 MiB

_PROCESS_ID = secrets.token_hex(8)


class ReportService(report_pb2_grpc.ReportServiceServicer):
    def __init__(
        self,
        database: Database,
        retention: Retention,
        tally: Tally,
        spool: Spool,
        vocabulary: Vocabulary,
        privacy: Privacy,
        timeout_sec: float,
    ) -> None:
        self._database = database
        self._retention = retention
        self._tally = tally
        self._spool = spool
        self._vocabulary = vocabulary
        self._privacy = privacy
        self._timeout_sec = timeout_sec

    async def ListReports(
        self, request: report_pb2.ListReportsRequest, context: object
    ) -> report_pb2.ListReportsResponse:
        return report_pb2.ListReportsResponse(reports=map(describe, REPORTS.values()))

    async def RunReport(
        self, request: report_pb2.RunReportRequest, context: object
    ) -> report_pb2.RunReportResponse:
        today = Receipt.now().day
        report, query = report_requests.understand(request, today, self._vocabulary)
        if report.source.table is tables.ingest_counts:
            with suppress(StoreUnavailable):  # a database that takes no writes can still answer
                await self._tally.flush()
        spooled = self._spool.records
        with self._saying_what_waits():
            response = await self._answer(report, query)
        response.notes.extend(report.notes_for(query, self._kept(today)))
        if spooled:
            response.spooled_records = spooled
            response.notes.append(f"{_waiting(spooled)}. These figures leave the spool out.")
        return response

    async def ListSources(
        self, request: source_pb2.ListSourcesRequest, context: object
    ) -> source_pb2.ListSourcesResponse:
        today, app = Receipt.now().day, repaired(request.app)
        with self._saying_what_waits():
            found = await sources.described(self._database, app, today, self._kept(today))
        return source_pb2.ListSourcesResponse(sources=found, spooled_records=self._spool.records)

    @contextmanager
    def _saying_what_waits(self) -> Iterator[None]:
        """Without the database there are no figures, but what arrives meanwhile is not lost."""
        try:
            yield
        except StoreUnavailable:
            if not self._spool.records:
                raise
            message = f"the database cannot be read; meanwhile {_waiting(self._spool.records)}"
            raise Refusal(pb.REASON_UNAVAILABLE, message) from None

    async def _answer(self, report: Report, query: Query) -> report_pb2.RunReportResponse:
        if "app" in report.needs:
            report_requests.require_known_apps(query, await self._database.scan(apps.names))
        try:
            return await stopping.scan(
                self._database,
                lambda connection: answer(report, query, answering.run(connection, report, query)),
                self._timeout_sec,
            )
        except TimeoutError:
            trouble = f"was stopped after {self._timeout_sec:g} s (the setting report_timeout_sec)"
            advice = "ask for fewer days or fewer dimensions"
        except TooManyRows:
            trouble, advice = "has too many rows", "give a limit, a filter or fewer dimensions"
        raise Refusal(pb.REASON_TOO_COSTLY, f"the report {trouble}; {advice}")

    def _kept(self, today: str) -> dict[tables.Table, Kept]:
        lengths = {kind.table: self._retention.days_or_default(kind.table) for kind in KINDS}
        lengths[tables.ingest_counts] = counts.KEPT_DAYS
        return {
            table: Kept(days, report_requests.days_before(today, days - 1))
            for table, days in lengths.items()
        }

    async def Export(
        self, request: report_pb2.ExportRequest, context: object
    ) -> AsyncIterator[report_pb2.ExportResponse]:
        if (kind := _KINDS.get(request.kind)) is None:
            raise Refusal.missing("kind")
        since, until = report_requests.day_range(request.since, request.until)
        wanted = selected(kind, request, self._privacy)
        columns = exporting.exported_columns(kind)
        page: list[tables.Row] = []
        throttle = self._database.throttle()
        batch: list[str] = []
        size = 0
        while page := await self._database.scan(
            paging.next_page, kind.table, page, since, until, wanted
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


def _waiting(count: int) -> str:
    return "1 record waits in the spool" if count == 1 else f"{count:,} records wait in the spool"
