"""Reports on analytics events."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any

import sqlalchemy as sa

from tallygate_server.store.reports import apps
from tallygate_server.store.reports.active_users import ActiveUsers
from tallygate_server.store.reports.cohorts import Cohorts
from tallygate_server.store.reports.engine import counting
from tallygate_server.store.reports.engine.expressions import flag, time_of
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import (
    distinct,
    distinct_having,
    share_having,
    total,
)
from tallygate_server.store.reports.engine.query import Filter, Group, Query, Share
from tallygate_server.store.reports.engine.report import Funnel, Report, View
from tallygate_server.store.reports.engine.sources import Dimension, Source, plain
from tallygate_server.store.reports.funnel import OrderedFunnel
from tallygate_server.store.tables import analytics_events as events

_LOOP_STAGES = (
    "loop_start",
    "model_request",
    "model_response",
    "tool_prepare",
    "permission_check",
    "tool_call",
    "loop_end",
    "module_event",
)


def _listed(name: str, vocabulary: str = "") -> dict[str, Dimension]:
    return {name: Dimension(events.c[name], vocabularies=(f"analytics.{vocabulary or name}",))}


def _on_the_wire(name: str) -> str:
    first, *others = name.split("_")
    return first + "".join(word.title() for word in others)


_TYPED_PROPERTIES = {
    **_listed("module"),
    **_listed("owner_module", "module"),
    **_listed("execution_kind"),
    **plain(events, "phase"),
    **_listed("loop_stage"),
    **_listed("outcome"),
    **_listed("error_category"),
    **plain(events, "code", "tool_name", "provider", "model", "provider_base_url"),
}
EVENTS = Source(
    table=events,
    dimensions={
        **plain(events, "app_version", "platform"),
        **_TYPED_PROPERTIES,
        **_listed("deployment_mode"),
        **plain(events, "commit_hash", "event_name"),
    },
    time=time_of(events, "occurred_at"),
    values={
        **{name: events.c[name] for name in ("installation_id", "instance_id", "session_id")},
        "occurred_at": events.c.occurred_at,
        # `unknown`, or a stage that the operator has added to the vocabulary.
        "other_stage": sa.case((events.c.loop_stage.not_in(_LOOP_STAGES), events.c.loop_stage)),
    },
    amounts={
        "records": sa.literal_column("1"),
        **{stage: flag(events.c.loop_stage == stage) for stage in _LOOP_STAGES},
    },
    properties=events.c.properties,
    moved_properties={_on_the_wire(name): name for name in _TYPED_PROPERTIES},
)


@dataclass(frozen=True, kw_only=True, eq=False)
class _LoopStages(Report):
    """The failure share of a row is taken over all its outcomes, whatever the outcome filter."""

    def count(self, reader: Reader, query: Query) -> list[Group]:
        groups = super().count(reader, query)
        places = [place for place, name in enumerate(query.by) if name not in _OUTCOME]
        filters = tuple(each for each in query.filters if each.field not in _OUTCOME)
        if (len(places), filters) == (len(query.by), query.filters):
            return groups

        def stage_of(group: Group) -> tuple[str | None, ...]:
            return tuple(group.key[place] for place in places)

        if filters == query.filters and not query.limit:  # the groups hold every outcome
            parts = [(stage_of(group), group.figures) for group in groups]
        else:
            by = tuple(query.by[place] for place in places)
            every = Query(query.since, query.until, by, filters)
            parts = [(group.key, group.figures) for group in super().count(reader, every)]
        sent, failed = Counter[Any](), Counter[Any]()
        for stage, (count, share, *_) in parts:
            sent[stage] += count
            failed[stage] += round(count * (share or 0))

        def with_whole_share(group: Group) -> Group:
            stage = stage_of(group)
            # The rest is a mix of some outcomes of some stages, which has no share.
            share = (
                Share(failed[stage] / sent[stage]) if sent[stage] and not group.is_rest else None
            )
            return group._replace(figures=[group.figures[0], share, *group.figures[2:]])

        return [with_whole_share(group) for group in groups]


@dataclass(frozen=True, kw_only=True, eq=False)
class _SessionFunnel(Funnel):
    """After the contract's stages come any others that sessions have reached."""

    def count_steps(self, reader: Reader, query: Query) -> list[Group]:
        by_other = replace(query, by=(*query.by, "other_stage"))
        figures = (distinct_having("sessions", "session_id", "records"), *self.figures)
        steps: defaultdict[tuple[Any, bool], dict[str, int]]
        steps = defaultdict(lambda: dict.fromkeys(_LOOP_STAGES, 0))
        if not query.by:
            steps[(), False] = dict.fromkeys(_LOOP_STAGES, 0)
        groups = counting.count(reader, self.source, by_other, figures, ["other_stage"])
        for group in sorted(groups, key=lambda group: group.key[-1] or ""):
            sessions, *by_stage = group.figures
            other = group.key[-1]
            found = {other: sessions} if other else dict(zip(_LOOP_STAGES, by_stage, strict=True))
            steps[group.key[:-1], group.is_rest].update(found)
        return [Group(key, list(own.items()), is_rest) for (key, is_rest), own in steps.items()]


_OUTCOME = ("outcome", "props.outcome")
_FEATURE_USED = (Filter("event_name", ("feature_used",)),)
_REACH = (total("events"), distinct("installations", "installation_id"))
_USER_SESSIONS = {"module": "session", "owner_module": "session", "execution_kind": "user_session"}
_ALWAYS_ON = {"module": "session", "owner_module": "always_on"}

REPORTS = (
    ActiveUsers(
        name="active-users",
        summary="Distinct installations and instances with any analytics event.",
        source=EVENTS,
        figures=(
            distinct("installations", "installation_id"),
            distinct("instances", "instance_id"),
            distinct("pairs", "installation_id", "instance_id"),
        ),
        default_by=("day",),
        notes=(
            "Identical containers share an instance id, so pairs counts distinct"
            " (installation, instance) as well.",
        ),
        variants=(apps.ACTIVE_USERS,),
    ),
    Report(
        name="modules",
        summary="feature_used events, and the installations that sent them.",
        source=EVENTS,
        only=_FEATURE_USED,
        figures=_REACH,
        default_by=("module",),
        views={
            "user-sessions": View(_USER_SESSIONS, ("module",)),
            "always-on": View(_ALWAYS_ON, ("module", "phase")),
        },
    ),
    _LoopStages(
        name="loop-stages",
        summary="feature_used events by loop stage and outcome, and the share that failed.",
        source=EVENTS,
        only=_FEATURE_USED,
        figures=(total("events"), share_having("failure_share", "outcome", "failed")),
        default_by=("module", "loop_stage", "outcome"),
        views={
            "user-sessions": View(_USER_SESSIONS, ("module", "loop_stage", "outcome")),
            "always-on": View(_ALWAYS_ON, ("module", "phase", "loop_stage", "outcome")),
        },
        notes=(
            "Rates are shares of events, not of turns: a failed turn sends both a failed and a"
            " successful loop_end, and a successful tool_call fires twice.",
        ),
    ),
    _SessionFunnel(
        name="session-funnel",
        summary="Distinct sessions that reach each loop stage.",
        source=EVENTS,
        figures=tuple(distinct_having(stage, "session_id", stage) for stage in _LOOP_STAGES),
        step_column="loop_stage",
        count_column="sessions",
        default_by=("loop_stage",),
        always_by=("loop_stage",),
        notes=("Each stage is counted by itself, in whatever order the events came.",),
    ),
    Report(
        name="errors",
        summary="error_occurred events, and the installations affected.",
        source=EVENTS,
        only=(Filter("event_name", ("error_occurred",)),),
        figures=_REACH,
        default_by=("module", "error_category", "code", "app_version"),
        notes=("Most errors also send a failed feature_used. Never add the two together.",),
        variants=(apps.ERRORS,),
    ),
    Cohorts(source=EVENTS, variants=(apps.COHORTS,)),
    OrderedFunnel(
        source=EVENTS, step_fields=("event_name", "module", "loop_stage"), variants=(apps.FUNNEL,)
    ),
)
