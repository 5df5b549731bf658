"""Per-day summaries of analytics events, which make long reports quick and leave them exact.

A summary is used only while it has its day's revision. Any other day is summarised
afresh from the events, by the same query. The revision is always read before the
events, so a summary can be newer than its label, and then stale, but never older.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import msgspec
import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.columns import instant
from tallygate_server.store.tables import analytics_days as days
from tallygate_server.store.tables import analytics_events as events
from tallygate_server.store.tables import analytics_summaries as saved

# A day that is still being written is not worth saving. The wait also covers Citus,
# where a commit shows on the coordinator a moment before it shows on the workers.
_QUIET = timedelta(seconds=2)
_SLICE_EVENTS = 50_000

_CLIENT = ("app_version", "platform")
_ATTRIBUTION = ("module", "owner_module", "execution_kind", "phase")


class Group(msgspec.Struct, array_like=True, gc=False):
    """Events of one day that agree in every dimension of a summary."""

    values: tuple[str | None, ...]
    events: int  # 0 in a summary that does not count them
    # The distinct combinations of the summary's id columns, as a list for each column.
    ids: tuple[list[str], ...]


@dataclass(frozen=True, eq=False)
class Summary:
    """Saved under its name: a summary whose definition changes needs a new one."""

    name: str
    dimensions: tuple[str, ...]
    ids: tuple[str, ...]
    condition: sa.ColumnElement[bool]
    # Counting sorts all of a day's events, which takes twice as long as finding the distinct ones.
    counts_events: bool = True


_FEATURE_USED = events.c.event_name == "feature_used"
INSTANCES = Summary(
    "instances", _CLIENT, ("installation_id", "instance_id"), sa.true(), counts_events=False
)
MODULES = Summary("modules", (*_ATTRIBUTION, *_CLIENT), ("installation_id",), _FEATURE_USED)
STAGES = Summary("stages", (*_ATTRIBUTION, "loop_stage", "outcome", *_CLIENT), (), _FEATURE_USED)
SESSIONS = Summary(
    "sessions",
    (*_ATTRIBUTION, "loop_stage", *_CLIENT),
    ("session_id",),
    events.c.session_id.is_not(None),
    counts_events=False,
)
ERRORS = Summary(
    "errors",
    (*_ATTRIBUTION, "error_category", "code", *_CLIENT),
    ("installation_id",),
    events.c.event_name == "error_occurred",
)
ALL = (INSTANCES, MODULES, STAGES, SESSIONS, ERRORS)

_decode_groups = msgspec.json.Decoder(list[Group]).decode
_MARK = sa.text(
    "INSERT INTO analytics_days (day, revision, changed_at) VALUES (:day, 1, :now)"
    " ON CONFLICT (day) DO UPDATE"
    " SET revision = analytics_days.revision + 1, changed_at = excluded.changed_at"
)


def mark_changed(connection: sa.Connection, changed: Iterable[str]) -> None:
    now = instant(datetime.now(UTC))
    # In order, like every lock, so that two cores cannot deadlock.
    if marks := [{"day": day, "now": now} for day in sorted(changed)]:
        connection.execute(_MARK, marks)


def discard(connection: sa.Connection, changed: list[str]) -> None:
    """Summaries hold ids, so those of days that lose events are deleted, not only made stale."""
    mark_changed(connection, changed)
    connection.execute(sa.delete(saved).where(saved.c.day.in_(changed)))


def read(
    connection: sa.Connection, summary: Summary, since: str, until: str
) -> Iterator[tuple[str, list[Group]]]:
    """Each day of the range that has had events, in order, with its groups."""
    for day, revision in connection.execute(_revisions(since, until)).all():
        groups = connection.scalar(
            sa.select(saved.c.groups).filter_by(day=day, name=summary.name, revision=revision)
        )
        yield day, _decode_groups(groups or compute(connection, summary, day))


def worth_saving(
    connection: sa.Connection, summary: Summary, since: str, until: str
) -> list[tuple[str, int]]:
    """The quiet days of the range that have no current summary, with their revisions."""
    current = sa.exists().where(
        saved.c.day == days.c.day, saved.c.name == summary.name, saved.c.revision == days.c.revision
    )
    quiet = days.c.changed_at < instant(datetime.now(UTC) - _QUIET)
    stale = connection.execute(_revisions(since, until).where(quiet, ~current))
    return [(day, revision) for day, revision in stale]


def compute(connection: sa.Connection, summary: Summary, day: str) -> str:
    """One day's groups as JSON. Each slice of the day has groups of its own."""
    parts = (_groups_of(connection, summary, rows) for rows in _slices(connection, day))
    return f"[{','.join(filter(None, parts))}]"


def _slices(connection: sa.Connection, day: str) -> Iterator[sa.ColumnElement[bool]]:
    """While a statement reads an SQLite file its log only grows, so none may take long."""
    rest = of_day = events.c.day == day
    while sql.is_sqlite(connection):
        times = sa.select(events.c.received_at).where(rest).order_by(events.c.received_at)
        if (last := connection.scalar(times.offset(_SLICE_EVENTS).limit(1))) is None:
            break
        yield rest & (events.c.received_at <= last)
        rest = of_day & (events.c.received_at > last)
    yield rest


def _groups_of(
    connection: sa.Connection, summary: Summary, rows: sa.ColumnElement[bool]
) -> str | None:
    # Ids first: they differ most, so a comparison seldom reads further.
    columns = [events.c[name] for name in summary.ids + summary.dimensions]
    found = sa.select(*columns).where(rows, summary.condition)
    if summary.counts_events:
        distinct = found.add_columns(sa.func.count().label("events")).group_by(*columns).subquery()
    else:
        distinct = found.add_columns(sa.literal_column("0").label("events")).distinct().subquery()
    values = [distinct.c[name] for name in summary.dimensions]
    id_lists = [sql.json_list(connection, distinct.c[name]) for name in summary.ids]
    group = sql.json_tuple(
        connection,
        sql.json_tuple(connection, *values),
        sa.func.sum(distinct.c.events),
        sql.json_tuple(connection, *id_lists),
    )
    groups = sa.select(sa.cast(group, sa.Text).label("json")).group_by(*values).subquery()
    return connection.scalar(sa.select(sa.func.aggregate_strings(groups.c.json, ",")))


def save(connection: sa.Connection, summary: Summary, day: str, revision: int, groups: str) -> None:
    # The lock keeps an erasure from slipping in between this check and the commit.
    now = connection.scalar(sa.select(days.c.revision).filter_by(day=day).with_for_update())
    if now == revision:
        connection.execute(sa.delete(saved).filter_by(day=day, name=summary.name))
        row = {"day": day, "name": summary.name, "revision": revision, "groups": groups}
        connection.execute(sa.insert(saved), row)


def _revisions(since: str, until: str) -> sa.Select[str, int]:
    in_range = days.c.day.between(since, until)
    return sa.select(days.c.day, days.c.revision).where(in_range).order_by(days.c.day)
