"""Reports on AxonFlow pings. No query here reads heartbeats and synthetic pings together."""

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports.base import Cells, Query, Report, fold, grouped
from tallygate_server.store.tables import pings, synthetic_pings

_DIMENSIONS = {
    "stream": pings.c.stream,
    "class": pings.c.telemetry_type,
    "sdk": sa.func.coalesce(pings.c.sdk, pings.c.component),
    "version": pings.c.sdk_version,
    "os": fold("os", pings.c.os),
    "arch": fold("arch", pings.c.arch),
    "runtime": pings.c.runtime_version,
    "deployment_mode": pings.c.deployment_mode,
    "endpoint_type": pings.c.endpoint_type,
    "tier": pings.c.license_tier,
    "environment": pings.c.environment_class,
}


def _adoption(connection: sa.Connection, query: Query) -> list[Cells]:
    records = sa.select(
        *pings.c["day", "instance_id"],
        sql.monday_of(connection, pings.c.day).label("week"),
        *(column.label(name) for name, column in _DIMENSIONS.items()),
    ).subquery()
    real_id = sa.case((sa.func.lower(records.c.instance_id) != "unknown", records.c.instance_id))
    return grouped(connection, records, query, sa.func.count(), sa.func.count(real_id.distinct()))


def _synthetic(connection: sa.Connection, query: Query) -> list[Cells]:
    records = sa.select(
        synthetic_pings.c.day,
        sql.monday_of(connection, synthetic_pings.c.day).label("week"),
        synthetic_pings.c.instance_id.label("bridge"),
    ).subquery()
    return grouped(connection, records, query, sa.func.count())


REPORTS = (
    Report(
        name="adoption",
        summary="Heartbeat pings and distinct instance ids, with sandbox apart.",
        run=_adoption,
        figures=("pings", "instance_ids"),
        filters=tuple(_DIMENSIONS),
        dimensions=("week", "day", *_DIMENSIONS),
        default_by=("week",),
        always_by=("stream",),
        notes=(
            "Pings and ids differ because plugins keep one id a machine while SDKs make a new one"
            " for every ping. A missing id, or the word unknown, is not counted as an id.",
        ),
    ),
    Report(
        name="synthetic",
        summary="Bridges' pings, by the week in which they occurred.",
        run=_synthetic,
        figures=("pings",),
        filters=("bridge",),
        dimensions=("week", "day", "bridge"),
        default_by=("week", "bridge"),
    ),
)
