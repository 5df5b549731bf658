"""Reports on Lowkey installs."""

from collections.abc import Iterator, Mapping

import sqlalchemy as sa

from tallygate_server.store.reports.engine.figures import distinct, median, p95, share, total
from tallygate_server.store.reports.engine.query import PROPERTY, Filter, Query
from tallygate_server.store.reports.engine.report import Funnel, Kept, Report
from tallygate_server.store.reports.install_sources import EVENTS, FROM_EVENTS, INSTALLS, STEPS
from tallygate_server.store.tables import install_events


def _past_event_retention(query: Query, kept: Mapping[sa.Table, Kept]) -> Iterator[str]:
    days, first_whole_day = kept[install_events]
    if query.since < first_whole_day:
        yield (
            f"The range reaches past event retention ({days} days). Before"
            f" {first_whole_day} only beacons remain: started, completed and failed."
        )


def _if_events_are_read(query: Query, kept: Mapping[sa.Table, Kept]) -> Iterator[str]:
    read = (*query.by, *query.stats, *(each.field for each in query.filters))
    if any(name in FROM_EVENTS or name.startswith(PROPERTY) for name in read):
        yield from _past_event_retention(query, kept)


REPORTS = (
    Funnel(
        name="install-funnel",
        summary="Installs that have each step.",
        source=INSTALLS,
        figures=(total("started"), *(total(step, step) for step in STEPS)),
        step_column="step",
        count_column="installs",
        default_by=("step",),
        always_by=("step",),
        notes=("Started is every install seen. Each other step is counted by itself.",),
        caveats=_past_event_retention,
    ),
    Report(
        name="installs",
        summary="Install attempts, how many succeed, and how long those take.",
        source=INSTALLS,
        figures=(
            total("attempts"),
            total("completed", "completed"),
            total("failed", "failed"),
            share("success_rate", "completed"),
            median("median_ms", "duration_ms", rounded_down=True),
            p95("p95_ms", "duration_ms"),
            distinct("machines", "machine_id"),
        ),
        default_by=("day",),
        notes=("An install that was abandoned or is still running counts as an attempt.",),
        caveats=_if_events_are_read,
    ),
    Report(
        name="install-failures",
        summary="Failed installs, by where and how they failed.",
        source=INSTALLS,
        only=(Filter("failure", ("failed",)),),
        figures=(total("installs"),),
        default_by=("failure_step", "failure_class", "version"),
        caveats=_if_events_are_read,
    ),
    Report(
        name="install-events",
        summary="Install events by name.",
        source=EVENTS,
        figures=(total("events"),),
        default_by=("day", "name"),
    ),
)
