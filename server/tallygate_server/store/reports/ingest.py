"""Reports on ingest itself: what came of the items, and why some were not stored as sent."""

from functools import partial

import sqlalchemy as sa

from tallygate_server.store.reports.base import Cells, Query, Report, grouped
from tallygate_server.store.tables import ingest_counts as counts

_DETAILS = ("route", "outcome", "reason", "field", "client_version", "value")
_CRASH_NOTE = "These counts are saved every second, so a crash can lose that second of them."


def _count(kept: sa.ColumnElement[bool], connection: sa.Connection, query: Query) -> list[Cells]:
    details = (sa.func.nullif(counts.c[name], "").label(name) for name in _DETAILS)
    records = sa.select(*counts.c["day", "count"], *details).where(kept).subquery()
    return grouped(connection, records, query, sa.func.coalesce(sa.func.sum(records.c["count"]), 0))


REPORTS = (
    Report(
        name="outcomes",
        summary="Items stored, duplicate, rejected and dropped.",
        run=partial(_count, counts.c.outcome != "bucketed"),
        figures=("count",),
        filters=("route", "outcome"),
        dimensions=("day", "route", "outcome"),
        default_by=("day", "route", "outcome"),
        notes=(_CRASH_NOTE,),
    ),
    Report(
        name="rejections",
        summary="What was rejected or dropped, and which values were bucketed as unknown.",
        run=partial(_count, counts.c.reason != ""),
        figures=("count",),
        filters=_DETAILS,
        dimensions=("day", *_DETAILS),
        default_by=("day", *_DETAILS),
        notes=("A bucketed value's record was stored, with unknown in its place.", _CRASH_NOTE),
    ),
)
