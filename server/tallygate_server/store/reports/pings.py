"""Reports on AxonFlow pings. No query here reads heartbeats and synthetic pings together."""

from dataclasses import dataclass

import sqlalchemy as sa

from tallygate_server.store.reports import spellings
from tallygate_server.store.reports.engine import counting
from tallygate_server.store.reports.engine.expressions import time_of
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import distinct, total
from tallygate_server.store.reports.engine.query import Group, Query
from tallygate_server.store.reports.engine.report import Report
from tallygate_server.store.reports.engine.sources import Dimension, Source, plain
from tallygate_server.store.tables import pings, synthetic_pings


def _descriptions(table: sa.Table) -> dict[str, Dimension]:
    def listed(column: str) -> Dimension:
        return Dimension(table.c[column], vocabularies=(f"axonflow.{column}",))

    return {
        "version": Dimension(table.c.sdk_version),
        "os": spellings.folded(table.c.os, spellings.OS),
        "arch": spellings.folded(table.c.arch, spellings.ARCH),
        "runtime": spellings.runtime(table.c.runtime_version),
        "deployment_mode": listed("deployment_mode"),
        "endpoint_type": listed("endpoint_type"),
        "tier": listed("license_tier"),
        "environment": listed("environment_class"),
        **plain(table, "platform_version", "edition", "platform_deployment_mode"),
        "features": Dimension(table.c.features, is_list=True),
    }


_HEARTBEATS = Source(
    table=pings,
    dimensions={
        "stream": Dimension(pings.c.stream, spellings.lower),
        "class": Dimension(pings.c.telemetry_type, spellings.lower),
        "sdk": Dimension(
            sa.func.coalesce(pings.c.sdk, pings.c.component),
            vocabularies=("axonflow.sdk", "axonflow.plugin", "axonflow.component"),
        ),
        "component": Dimension(pings.c.component, vocabularies=("axonflow.component",)),
        **_descriptions(pings),
    },
    time=time_of(pings),
    values={
        "request_id": pings.c.request_id,
        "real_id": sa.case((sa.func.lower(pings.c.instance_id) != "unknown", pings.c.instance_id)),
    },
)
_SYNTHETIC = Source(
    table=synthetic_pings,
    dimensions={
        "bridge": Dimension(synthetic_pings.c.instance_id),
        **_descriptions(synthetic_pings),
    },
    time=time_of(synthetic_pings, "occurred_at"),
    values={"request_id": synthetic_pings.c.request_id},
)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Pings(Report):
    def count(self, reader: Reader, query: Query) -> list[Group]:
        figures = self.figures
        if "features" in query.by:  # a ping with several of a row's features is still one ping
            figures = (distinct("pings", "request_id"), *figures[1:])
        return counting.count(reader, self.source, query, figures, self.always_by)


REPORTS = (
    _Pings(
        name="adoption",
        summary="Heartbeat pings and distinct instance ids, with sandbox apart.",
        source=_HEARTBEATS,
        figures=(total("pings"), distinct("instance_ids", "real_id")),
        default_by=("week",),
        always_by=("stream",),
        notes=(
            "Pings and ids differ because plugins keep one id a machine while SDKs make a new one"
            " for every ping. A missing id, or the word unknown, is not counted as an id.",
        ),
    ),
    _Pings(
        name="synthetic",
        summary="Bridges' pings, by the week in which they occurred.",
        source=_SYNTHETIC,
        figures=(total("pings"),),
        default_by=("week", "bridge"),
    ),
)
