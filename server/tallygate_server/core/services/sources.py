"""Describes what the reports read, for `ListSources`."""

from collections.abc import Iterator, Mapping
from datetime import date

import sqlalchemy as sa

from tallygate.v1 import report_pb2, source_pb2
from tallygate_server.core.kinds import KINDS
from tallygate_server.store import coverage
from tallygate_server.store.reports import REPORTS
from tallygate_server.store.reports.engine.report import Kept
from tallygate_server.store.tables import Table, ingest_counts


def described(
    connection: sa.Connection, app: str, today: str, kept: Mapping[Table, Kept]
) -> list[source_pb2.Source]:
    return [
        source_pb2.Source(
            name=name,
            app=app if "app" in table.c else "",
            reports=_reports_on(table),
            kept_since=kept[table].first_whole_day if table in kept else str(date.min),
            **coverage.of(connection, table, which, today)._asdict(),
        )
        for name, table, which in _sources(app)
    ]


def _sources(app: str) -> Iterator[tuple[str, Table, sa.ColumnElement[bool]]]:
    for kind in KINDS:
        name = report_pb2.RecordKind.Name(kind.number).removeprefix("RECORD_KIND_")
        name, table = name.lower().replace("_", "-"), kind.table
        if not kind.belongs_to_apps:
            yield name, table, sa.true()
        elif app:
            yield name, table, table.c.app == app
    yield "counts", ingest_counts, sa.true()


def _reports_on(table: Table) -> list[str]:
    return [
        report.name
        for report in REPORTS.values()
        if any(each.source.table is table for each in (report, *report.variants))
    ]
