"""Reports on Lowkey installs, from beacons and events alike, in whatever order they came.

An install is an (install_id, machine_id): an installer that cannot make a UUID sends a
constant one. It is left out whole if any of its records marks it as a test or a CI run.
"""

import math
import statistics
from typing import Any

import msgspec
import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports.base import Cells, Query, Report, fold, grouped, share
from tallygate_server.store.tables import install_beacons as beacons
from tallygate_server.store.tables import install_events as events

_STEPS = (
    "pack_selected",
    "method_selected",
    "deploy_started",
    "deploy_completed",
    "bootstrap_completed",
    "completed",
    "failed",
)
_FILTERS = ("version", "method", "os", "arch", "country")
_FAILURE = ("failure_step", "failure_class")


def _flag(condition: sa.ColumnElement[bool]) -> sql.Expression:
    return sa.case((condition, 1), else_=0)


def _records(table: sa.Table, query: Query, **own: sql.Expression) -> sa.Select[*tuple[Any, ...]]:
    """The records in `table`, of any day, of installs that have some record in the range."""
    in_range = sa.union_all(
        *(
            sa.select(seen.c.install_id).where(seen.c.day.between(query.since, query.until))
            for seen in (beacons.alias(), events.alias())
        )
    )
    columns = {
        "version": table.c.agent_version,
        "os": fold("os", table.c.agent_os),
        "arch": fold("arch", table.c.agent_arch),
        **own,
    }
    return sa.select(
        *table.c["install_id", "machine_id", "day", "country"],
        *(column.label(name) for name, column in columns.items()),
    ).where(table.c.install_id.in_(in_range))


def _best_known(column: sql.Expression) -> sql.Expression:
    """The first beacon can leave before the method is chosen or the version is read."""
    known = sa.func.max(sa.func.nullif(column, "unknown"))
    return sa.func.coalesce(known, "unknown").label(column.name)


def _installs(query: Query) -> sa.Subquery:
    """A row for each install, on the day of its earliest record, with a flag for each step."""
    no_text = sa.cast(sa.null(), sa.Text)
    records = sa.union_all(
        _records(
            beacons,
            query,
            step="install." + beacons.c.outcome,
            left_out=_flag(beacons.c.is_test | (beacons.c.install_method == "github-actions")),
            method=fold("method", beacons.c.install_method),
            duration_ms=sa.case((beacons.c.outcome == "completed", beacons.c.duration_ms)),
            **{name: beacons.c[name] for name in _FAILURE},
        ),
        _records(
            events,
            query,
            step=events.c.name,
            left_out=_flag(events.c.is_test),
            method=no_text,
            duration_ms=sa.cast(sa.null(), sa.BigInteger),
            **dict.fromkeys(_FAILURE, no_text),
        ),
    ).subquery()
    attributes = ("country", "duration_ms", *_FAILURE)
    return (
        sa.select(
            *records.c["install_id", "machine_id"],
            sa.func.min(records.c.day).label("day"),
            *(_best_known(records.c[name]) for name in ("version", "method", "os", "arch")),
            *(sa.func.max(records.c[name]).label(name) for name in attributes),
            *(sa.func.max(_flag(records.c.step == f"install.{s}")).label(s) for s in _STEPS),
        )
        .group_by(records.c.install_id, records.c.machine_id)
        .having(sa.func.max(records.c.left_out) == 0)
        .subquery()
    )


def _having(step: sql.Expression) -> sql.Expression:
    return sa.func.coalesce(sa.func.sum(step), 0)


def _funnel(connection: sa.Connection, query: Query) -> list[Cells]:
    installs = _installs(query)
    whole = Query(query.since, query.until, (), query.filters)
    steps = (_having(installs.c[step]) for step in _STEPS)
    (counts,) = grouped(connection, installs, whole, sa.func.count(), *steps)
    return list(zip(("started", *_STEPS), counts, strict=True))


def _attempts(connection: sa.Connection, query: Query) -> list[Cells]:
    installs = _installs(query)
    figures = (
        sa.func.count(),
        _having(installs.c.completed),
        _having(installs.c.failed),
        # The concatenation keeps SQLite from nesting the text as JSON.
        sql.as_text(sql.json_list(connection, installs.c.duration_ms)).concat(""),
    )
    return [
        (*key, attempts, completed, failed, share(completed, attempts), *_median_and_p95(durations))
        for *key, attempts, completed, failed, durations in grouped(
            connection, installs, query, *figures
        )
    ]


def _median_and_p95(durations_json: str) -> tuple[int | None, int | None]:
    durations = sorted(ms for ms in msgspec.json.decode(durations_json) if ms is not None)
    if not durations:
        return None, None
    median = (statistics.median_low(durations) + statistics.median_high(durations)) // 2
    return median, durations[math.ceil(len(durations) * 95 / 100) - 1]


def _failures(connection: sa.Connection, query: Query) -> list[Cells]:
    installs = _installs(query)
    failed = sa.select(installs).where(installs.c.failed == 1).subquery()
    return grouped(connection, failed, query, sa.func.count())


def _event_counts(connection: sa.Connection, query: Query) -> list[Cells]:
    installs = _installs(query)
    counted = (
        sa.select(events.c.day, events.c.name, *installs.c[_FILTERS])
        .where(events.c.install_id == installs.c.install_id)
        .where(events.c.machine_id == installs.c.machine_id)
        .subquery()
    )
    return grouped(connection, counted, query, sa.func.count())


REPORTS = (
    Report(
        name="install-funnel",
        summary="Installs that have each step.",
        run=_funnel,
        figures=("installs",),
        filters=_FILTERS,
        dimensions=("step",),
        default_by=("step",),
        always_by=("step",),
        notes=("Started is every install seen. Each other step is counted by itself.",),
        is_funnel=True,
    ),
    Report(
        name="installs",
        summary="Install attempts, how many succeed, and how long those take.",
        run=_attempts,
        figures=("attempts", "completed", "failed", "success_rate", "median_ms", "p95_ms"),
        filters=_FILTERS,
        dimensions=("day", *_FILTERS),
        default_by=("day",),
        notes=("An install that was abandoned or is still running counts as an attempt.",),
    ),
    Report(
        name="install-failures",
        summary="Failed installs, by where and how they failed.",
        run=_failures,
        figures=("installs",),
        filters=(*_FAILURE, *_FILTERS),
        dimensions=("day", *_FAILURE, *_FILTERS),
        default_by=(*_FAILURE, "version"),
    ),
    Report(
        name="install-events",
        summary="Install events by name.",
        run=_event_counts,
        figures=("events",),
        filters=("name", *_FILTERS),
        dimensions=("day", "name", *_FILTERS),
        default_by=("day", "name"),
    ),
)
