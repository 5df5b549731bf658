"""Lowkey installs, put together from beacons and events alike, in whatever order they came.

A run is an (install_id, machine_id): an installer that cannot make a UUID sends a constant id.
It is left out whole if any of its records marks it as a test or a CI run. It is an install if it
has a beacon or an `install.*` event, since the runtime's events come with ids of their own.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from types import SimpleNamespace

import sqlalchemy as sa
from sqlalchemy.sql import visitors

from tallygate_server.store import sql
from tallygate_server.store.reports import spellings
from tallygate_server.store.reports.engine.expressions import flag, property_text, time_of
from tallygate_server.store.reports.engine.query import Query
from tallygate_server.store.reports.engine.sources import Dimension, Source
from tallygate_server.store.sql import Expression
from tallygate_server.store.tables import install_beacons as beacons
from tallygate_server.store.tables import install_events as events

STEPS = (
    "pack_selected",
    "method_selected",
    "deploy_started",
    "deploy_completed",
    "bootstrap_completed",
    "completed",
    "failed",
)

_NO_TEXT = sa.cast(sa.null(), sa.Text)
_IS_INSTALLER_EVENT = sa.func.substr(events.c.name, 1, len("install.")) == "install."
_AGENT = ("agent_version", "agent_channel", "agent_os", "agent_arch", "agent_os_version")
# What a run is made from: each column as a beacon has it, and as an event has it.
_RECORD: dict[str, tuple[Expression, Expression]] = {
    **{
        name: (beacons.c[name], events.c[name])
        for name in ("install_id", "machine_id", "day", "received_at", "country", *_AGENT)
    },
    **{
        name: (beacons.c[name], _NO_TEXT)
        for name in ("install_method", "failure_step", "failure_class")
    },
    "time": (time_of(beacons, "sent_at"), time_of(events, "t")),
    "step": ("install." + beacons.c.outcome, events.c.name),
    "from_installer": (sa.literal_column("1"), flag(_IS_INSTALLER_EVENT)),
    "left_out": (
        flag(beacons.c.is_test | (beacons.c.install_method == "github-actions")),
        flag(events.c.is_test),
    ),
    "duration_ms": (
        sa.case((beacons.c.outcome == "completed", beacons.c.duration_ms)),
        sa.cast(sa.null(), sa.BigInteger),
    ),
    "props": (
        sa.cast(sa.null(), events.c.props.type),
        sa.case((_IS_INSTALLER_EVENT, events.c.props)),
    ),
}
# A run's fields are aggregates of these columns, which `_runs` provides.
_record = SimpleNamespace(**{name: sa.column(name, own.type) for name, (own, _) in _RECORD.items()})


def _runs(columns: list[Expression], query: Query, *conditions: Expression) -> sql.Select:
    """These aggregates of all the records of each run that has some record in the range."""
    runs = (
        sa.select(*columns)
        .group_by(_record.install_id, _record.machine_id)
        .having(sa.func.max(_record.left_out) == 0, *conditions)
    )
    # SQLite would work out every column of the union, whether or not it is read.
    read = {part.name for part in visitors.iterate(runs) if isinstance(part, sa.ColumnClause)}

    def records(side: int, table: sa.Table) -> sql.Select:
        in_range = sa.union_all(
            *(
                sa.select(seen.c.install_id).where(seen.c.day.between(query.since, query.until))
                for seen in (beacons.alias(), events.alias())
            )
        )
        own = (_RECORD[name][side].label(name) for name in _RECORD if name in read)
        return sa.select(*own).where(table.c.install_id.in_(in_range))

    return runs.select_from(sa.union_all(records(0, beacons), records(1, events)).subquery())


def _best_known(dimension: Dimension) -> Dimension:
    """The first beacon can leave before the method is chosen or the version is read."""
    known = sa.func.max(sa.func.nullif(dimension.value, "unknown"))
    return replace(dimension, value=sa.func.coalesce(known, "unknown"))


def _of_any(dimension: Dimension) -> Dimension:
    return replace(dimension, value=sa.func.max(dimension.value))


def _chosen(key: str) -> Dimension:
    return Dimension(property_text(_record.props, key))


_OF_A_RUN = {
    "version": _best_known(Dimension(_record.agent_version)),
    "method": replace(
        _best_known(spellings.folded(_record.install_method, spellings.METHOD)),
        vocabularies=("lowkey.install_method",),
    ),
    "os": _best_known(spellings.folded(_record.agent_os, spellings.OS)),
    "arch": _best_known(spellings.folded(_record.agent_arch, spellings.ARCH)),
    "country": _of_any(Dimension(_record.country, spellings.upper)),
    "channel": _best_known(Dimension(_record.agent_channel)),
    "os_version": _best_known(Dimension(_record.agent_os_version)),
    "failure_step": _of_any(Dimension(_record.failure_step)),
    "failure_class": _of_any(Dimension(_record.failure_class)),
    "pack": _of_any(_chosen("pack")),
    "profile": _of_any(_chosen("profile")),
    "region": _of_any(_chosen("region")),
    "deploy_method": _of_any(spellings.folded(_chosen("method").value, spellings.METHOD)),
}
# Beacons do not have these, so they go when the events do.
FROM_EVENTS = ("pack", "profile", "region", "deploy_method")


@dataclass(frozen=True, kw_only=True, eq=False)
class _Installs(Source):
    """One record for each install, on the day of its earliest record."""

    def property_value(self, read: Callable[[Expression, str], Expression], key: str) -> Expression:
        return sa.func.max(super().property_value(read, key))

    def rows(self, names: Collection[str], query: Query) -> sql.Select:
        is_install = sa.func.max(_record.from_installer) == 1
        began_in_range = self.values["day"].between(query.since, query.until)
        return _runs(self.columns(names), query, is_install, began_in_range)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Events(Source):
    """Each event on its own day, with its own properties and what is known of its run."""

    def rows(self, names: Collection[str], query: Query) -> sql.Select:
        of_run = [name for name in names if name in _OF_A_RUN]
        runs = _runs(
            [_record.install_id, _record.machine_id, *self.columns(of_run)], query
        ).subquery()
        own = super().rows([name for name in names if name not in of_run], query)
        return own.add_columns(*(runs.c[name] for name in of_run)).where(
            events.c.install_id == runs.c.install_id, events.c.machine_id == runs.c.machine_id
        )


INSTALLS = _Installs(
    table=beacons,
    dimensions=_OF_A_RUN,
    time=sa.func.min(_record.time),
    values={
        "day": sa.func.min(_record.day),
        "received_at": sa.func.min(_record.received_at),
        "machine_id": _record.machine_id,
        "duration_ms": sa.func.max(_record.duration_ms),
        "failure": sa.case((sa.func.max(flag(_record.step == "install.failed")) == 1, "failed")),
    },
    amounts={
        "records": sa.literal_column("1"),
        **{step: sa.func.max(flag(_record.step == f"install.{step}")) for step in STEPS},
    },
    properties=_record.props,
)
EVENTS = _Events(
    table=events,
    dimensions={"name": Dimension(events.c.name, vocabularies=("lowkey.event_name",)), **_OF_A_RUN},
    time=time_of(events, "t"),
    properties=events.c.props,
)
