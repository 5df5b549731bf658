"""Reports on ingest itself: what came of the items, and why some were not stored as sent."""

from collections.abc import Iterator, Mapping

import sqlalchemy as sa

from tallygate_server.store.reports import spellings
from tallygate_server.store.reports.engine.figures import total
from tallygate_server.store.reports.engine.query import Filter, Query
from tallygate_server.store.reports.engine.report import Kept, Report
from tallygate_server.store.reports.engine.sources import Dimension, Source
from tallygate_server.store.tables import ingest_counts as counts

_DETAILS = ("route", "outcome", "reason", "field", "client_version", "value")
_CRASH_NOTE = "These counts are saved every second, so a crash can lose that second of them."


def _counts(*details: str) -> Source:
    return Source(
        table=counts,
        dimensions={
            name: Dimension(
                sa.func.nullif(counts.c[name], ""),
                spellings.lower if name in ("outcome", "reason") else str,
            )
            for name in details
        },
        time=None,
        amounts={"records": counts.c["count"]},
    )


def _past_retention(query: Query, kept: Mapping[sa.Table, Kept]) -> Iterator[str]:
    days, first_whole_day = kept[counts]
    if query.since < first_whole_day:
        yield f"Ingest counts are kept for {days} days, so those of earlier days are left out."


REPORTS = (
    Report(
        name="outcomes",
        summary="Items stored, duplicate, rejected and dropped.",
        source=_counts("route", "outcome"),
        only=(Filter("outcome", ("stored", "duplicate", "rejected", "dropped")),),
        figures=(total("count"),),
        default_by=("day", "route", "outcome"),
        notes=(_CRASH_NOTE,),
        caveats=_past_retention,
    ),
    Report(
        name="rejections",
        summary="What was rejected or dropped, and which values were bucketed as unknown.",
        source=_counts(*_DETAILS),
        only=(Filter("reason", unequal=(None,)),),
        figures=(total("count"),),
        default_by=("day", *_DETAILS),
        notes=("A bucketed value's record was stored, with unknown in its place.", _CRASH_NOTE),
        caveats=_past_retention,
    ),
)
