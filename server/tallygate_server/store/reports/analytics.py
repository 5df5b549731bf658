"""Reports on analytics events. They add up per-day summaries, uniting the ids exactly."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date
from functools import partial
from operator import itemgetter

import sqlalchemy as sa

from tallygate_server.store import summaries
from tallygate_server.store.reports.base import Cells, Query, Report, share
from tallygate_server.store.summaries import Group, Summary

Key = tuple[str | None, ...]

_TRAILING_DAYS = (7, 28)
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


def _groups(
    connection: sa.Connection, summary: Summary, query: Query
) -> Iterator[tuple[Key, Group]]:
    """The groups that pass the filters, in order of day, each with its values of `query.by`."""
    columns = (*summary.dimensions, "day")

    def picker(names: tuple[str, ...]) -> Callable[[Key], Key]:
        places = [columns.index(name) for name in names]
        if len(places) > 1:
            return itemgetter(*places)
        return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))

    key_of, filtered = picker(query.by), picker(tuple(query.filters))
    wanted = tuple(query.filters.values())
    for day, groups in summaries.read(connection, summary, query.since, query.until):
        for group in groups:
            values = (*group.values, day)
            if filtered(values) == wanted:
                yield key_of(values), group


class _Users:
    def __init__(self) -> None:
        self.installations: set[str] = set()
        self.instances: set[str] = set()
        self.pairs: set[tuple[str, ...]] = set()

    def add(self, group: Group) -> None:
        self.installations.update(group.ids[0])
        self.instances.update(group.ids[1])
        self.pairs.update(zip(*group.ids, strict=True))

    def counts(self) -> tuple[int, int, int]:
        return len(self.installations), len(self.instances), len(self.pairs)


def _active_users(connection: sa.Connection, query: Query) -> list[Cells]:
    if query.by == ("day",):
        return list(_active_users_by_day(connection, query))
    users: defaultdict[Key, _Users] = defaultdict(_Users, {} if query.by else {(): _Users()})
    for key, group in _groups(connection, summaries.INSTANCES, query):
        users[key].add(group)
    return [(*key, *found.counts(), None, None) for key, found in users.items()]


def _active_users_by_day(connection: sa.Connection, query: Query) -> Iterator[Cells]:
    first, last = (date.fromisoformat(day).toordinal() for day in (query.since, query.until))
    start = max(1, first - max(_TRAILING_DAYS) + 1)
    earlier = replace(query, since=date.fromordinal(start).isoformat())
    groups = _groups(connection, summaries.INSTANCES, earlier)
    upcoming = next(groups, None)
    last_seen: dict[str, int] = {}
    last_seen_on: Counter[int] = Counter()
    for ordinal in range(start, last + 1):
        day, users = date.fromordinal(ordinal).isoformat(), _Users()
        while upcoming and upcoming[0] == (day,):
            users.add(upcoming[1])
            upcoming = next(groups, None)
        if users.installations:
            last_seen.update(dict.fromkeys(users.installations, ordinal))
            last_seen_on = Counter(last_seen.values())
        if ordinal >= first:
            trailing = (sum(last_seen_on[ordinal - n] for n in range(d)) for d in _TRAILING_DAYS)
            yield (day, *users.counts(), *trailing)


def _events_and_installations(
    summary: Summary, connection: sa.Connection, query: Query
) -> list[Cells]:
    events: Counter[Key] = Counter({} if query.by else {(): 0})
    installations: defaultdict[Key, set[str]] = defaultdict(set)
    for key, group in _groups(connection, summary, query):
        events[key] += group.events
        installations[key].update(group.ids[0])
    return [(*key, count, len(installations[key])) for key, count in events.items()]


def _loop_stages(connection: sa.Connection, query: Query) -> list[Cells]:
    """The failure share of a row is taken over all its outcomes, whatever the outcome filter."""
    stage_by = tuple(name for name in query.by if name != "outcome")
    filters = {name: value for name, value in query.filters.items() if name != "outcome"}
    by_outcome = replace(query, by=(*stage_by, "outcome"), filters=filters)
    counts: Counter[Key] = Counter()
    for key, group in _groups(connection, summaries.STAGES, by_outcome):
        counts[key] += group.events
    totals: Counter[Key] = Counter()
    shown: Counter[tuple[Key, Key]] = Counter({} if query.by else {((), ()): 0})
    for key, count in counts.items():
        stage, values = key[:-1], dict(zip(by_outcome.by, key, strict=True))
        totals[stage] += count
        if query.filters.get("outcome", values["outcome"]) == values["outcome"]:
            shown[tuple(values[name] for name in query.by), stage] += count
    return [
        (*key, count, share(counts[(*stage, "failed")], totals[stage]))
        for (key, stage), count in shown.items()
    ]


def _session_funnel(connection: sa.Connection, query: Query) -> list[Cells]:
    # A bit for each stage: one entry a session takes far less memory than a set a stage.
    bits: dict[Key, int] = {(stage,): 1 << n for n, stage in enumerate(_LOOP_STAGES)}
    reached: defaultdict[str, int] = defaultdict(int)
    for key, group in _groups(connection, summaries.SESSIONS, query):
        bit = bits.setdefault(key, 1 << len(bits))
        for session in group.ids[0]:
            reached[session] |= bit
    patterns = Counter(reached.values())
    return [
        (*key, sum(sessions for pattern, sessions in patterns.items() if pattern & bit))
        for key, bit in bits.items()
    ]


REPORTS = (
    Report(
        name="active-users",
        summary="Distinct installations and instances with any analytics event.",
        run=_active_users,
        figures=("installations", "instances", "pairs", "installations_7d", "installations_28d"),
        filters=summaries.INSTANCES.dimensions,
        dimensions=("day", *summaries.INSTANCES.dimensions),
        default_by=("day",),
        notes=(
            "Identical containers share an instance id, so pairs counts distinct"
            " (installation, instance) as well.",
        ),
        reads=summaries.INSTANCES,
        looks_back_days=max(_TRAILING_DAYS) - 1,
    ),
    Report(
        name="modules",
        summary="feature_used events, and the installations that sent them.",
        run=partial(_events_and_installations, summaries.MODULES),
        figures=("events", "installations"),
        filters=summaries.MODULES.dimensions,
        dimensions=("day", *summaries.MODULES.dimensions),
        default_by=("module",),
        views={
            "user-sessions": (
                {"module": "session", "owner_module": "session", "execution_kind": "user_session"},
                ("module",),
            ),
            "always-on": ({"module": "session", "owner_module": "always_on"}, ("module", "phase")),
        },
        reads=summaries.MODULES,
    ),
    Report(
        name="loop-stages",
        summary="feature_used events by loop stage and outcome, and the share that failed.",
        run=_loop_stages,
        figures=("events", "failure_share"),
        filters=summaries.STAGES.dimensions,
        dimensions=("day", *summaries.STAGES.dimensions),
        default_by=("module", "loop_stage", "outcome"),
        notes=(
            "Rates are shares of events, not of turns: a failed turn sends both a failed and a"
            " successful loop_end, and a successful tool_call fires twice.",
        ),
        reads=summaries.STAGES,
    ),
    Report(
        name="session-funnel",
        summary="Distinct sessions that reach each loop stage.",
        run=_session_funnel,
        figures=("sessions",),
        filters=tuple(name for name in summaries.SESSIONS.dimensions if name != "loop_stage"),
        dimensions=("loop_stage",),
        default_by=("loop_stage",),
        always_by=("loop_stage",),
        notes=("Each stage is counted by itself, in whatever order the events came.",),
        is_funnel=True,
        reads=summaries.SESSIONS,
    ),
    Report(
        name="errors",
        summary="error_occurred events, and the installations affected.",
        run=partial(_events_and_installations, summaries.ERRORS),
        figures=("events", "installations"),
        filters=summaries.ERRORS.dimensions,
        dimensions=("day", *summaries.ERRORS.dimensions),
        default_by=("module", "error_category", "code", "app_version"),
        notes=("Most errors also send a failed feature_used. Never add the two together.",),
        reads=summaries.ERRORS,
    ),
)
