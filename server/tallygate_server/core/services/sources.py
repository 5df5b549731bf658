"""Describes what the reports read, for `ListSources`."""

from collections.abc import Iterator, Mapping

from tallygate.v1 import report_pb2, source_pb2
from tallygate_server.core.kinds import KINDS
from tallygate_server.store import coverage
from tallygate_server.store.database import Database
from tallygate_server.store.history.ledgers import Subject
from tallygate_server.store.reports import REPORTS
from tallygate_server.store.reports.engine.report import Kept
from tallygate_server.store.tables import Table, ingest_counts


async def described(
    database: Database, app: str, today: str, kept: Mapping[Table, Kept]
) -> list[source_pb2.Source]:
    found = []
    for name, subject in _sources(app):
        days = await database.scan(coverage.of, subject, kept.get(subject.table), today)
        reports = _reports_on(subject.table)
        found.append(
            source_pb2.Source(name=name, app=subject.app, reports=reports, **days._asdict())
        )
    return found


def _sources(app: str) -> Iterator[tuple[str, Subject]]:
    for kind in KINDS:
        name = report_pb2.RecordKind.Name(kind.number).removeprefix("RECORD_KIND_")
        name, table = name.lower().replace("_", "-"), kind.table
        if not kind.belongs_to_apps:
            yield name, Subject(table)
        elif app:
            yield name, Subject(table, app)
    yield "counts", Subject(ingest_counts)


def _reports_on(table: Table) -> list[str]:
    return [
        report.name
        for report in REPORTS.values()
        if any(each.source.table is table for each in (report, *report.variants))
    ]
