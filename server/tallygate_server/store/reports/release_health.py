"""Reports with a row for each release, and a verdict on it against the release before.

The range chooses the rows and their counts. A verdict rests on all that is stored up to the
range's last day, so that every installation is followed from its first day on a release.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.columns import DAY
from tallygate_server.store.reports import spellings, verdicts
from tallygate_server.store.reports.engine import counting
from tallygate_server.store.reports.engine.expressions import flag
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import distinct
from tallygate_server.store.reports.engine.query import Filter, Group, Query, Share, TooManyRows
from tallygate_server.store.reports.engine.report import Report

_VERSIONS = ("version", "app_version")
_JUDGEMENT = ("verdict", "compared_with", "risk_ratio", "ratio_low", "ratio_high")
# An install with no outcome is running until the second full hour after it began.
_RUNNING_FOR = timedelta(hours=1)


class Course(NamedTuple):
    """The installations, or installs, that fared alike on one release."""

    version: str | None
    days: int  # active days, up to and including that of the first error
    failed: int
    in_range: int
    is_counted: int  # towards the share that the report shows
    first_day: str
    size: int


@dataclass(frozen=True, kw_only=True, eq=False)
class _Health(Report):
    default_by: tuple[str, ...] = ("version",)
    always_by: tuple[str, ...] = ("version",)
    orders_its_rows: bool = True
    is_about_what_is_kept: bool = True
    # The names of the columns for how many there are, and for the share that is counted.
    columns: tuple[str, str]

    @property
    def dimensions(self) -> tuple[str, ...]:
        return self.always_by

    def figure_names(self, query: Query) -> tuple[str, ...]:
        return ("first_day", self.columns[0], "share", self.columns[1], *_JUDGEMENT)

    def courses(self, reader: Reader, query: Query) -> sql.Select:
        """A row for each installation on each release: a `Course` without its size."""
        raise NotImplementedError

    def active(self, reader: Reader, query: Query, courses: Sequence[Course]) -> int:
        return sum(course.size for course in courses if course.in_range)

    def count(self, reader: Reader, query: Query) -> list[Group]:
        every_version = without_versions(query)
        *alike, first_day = self.courses(reader, every_version).subquery().c
        tally = sa.select(*alike, sa.func.min(first_day), sa.func.count()).group_by(*alike)
        rows = sql.fetch(reader.connection, tally.limit(counting.MOST_ROWS + 1))
        if len(rows) > counting.MOST_ROWS:
            raise TooManyRows
        courses = [Course._make(row) for row in rows]
        active = self.active(reader, every_version, courses)
        releases: defaultdict[str, list[Course]] = defaultdict(list)
        for course in courses:
            if course.version:
                releases[course.version].append(course)

        groups = []
        before: tuple[str | None, list[verdicts.Day]] = None, []
        for version in sorted(releases, key=spellings.version_order):
            own = releases[version]
            # A word such as `unknown` or `dev` has no place among releases.
            days = _days(own) if any(map(str.isdigit, version)) else []
            size = sum(course.size for course in own if course.in_range)
            if size and _is_asked_for(version, query.filters):
                counted = sum(course.size for course in own if course.is_counted)
                figures = (
                    min(course.first_day for course in own),
                    size,
                    Share(size / max(size, active)),
                    Share(counted / size),
                    *_judgement(days, *before),
                )
                groups.append(Group((version,), figures))
            if verdicts.has_enough(days):
                before = version, days
        return groups


@dataclass(frozen=True, kw_only=True, eq=False)
class Releases(_Health):
    """For a source of events that have `app_version` and `installation_id`."""

    errors: Filter
    columns: tuple[str, str] = ("installations", "error_share")

    def courses(self, reader: Reader, query: Query) -> sql.Select:
        names, past = ["app_version", "installation_id", "day"], from_the_start(query)
        seen = reader.facts(self.source, past, names).c
        with_errors = replace(past, filters=(*past.filters, self.errors))
        *whose, day = reader.facts(self.source, with_errors, names).c
        ends = sa.func.min(day).label("first_day"), sa.func.max(day).label("last_day")
        erred = sa.select(*whose, *ends).group_by(*whose).subquery()
        is_same = sa.and_(*(seen[column.name] == erred.c[column.name] for column in whose))
        at_risk = seen.day <= sa.func.coalesce(erred.c.first_day, seen.day)
        return (
            sa.select(
                seen.app_version,
                sa.func.count(sa.case((at_risk, seen.day)).distinct()).label("days"),
                flag(sa.func.max(erred.c.last_day).is_not(None)).label("failed"),
                flag(sa.func.max(seen.day) >= _day(query.since)).label("in_range"),
                flag(sa.func.max(erred.c.last_day) >= _day(query.since)).label("is_counted"),
                sa.func.min(seen.day).label("first_day"),
            )
            .outerjoin_from(seen.day.table, erred, is_same)
            .where(seen.installation_id.is_not(None))
            .group_by(seen.installation_id, seen.app_version)
        )

    def active(self, reader: Reader, query: Query, courses: Sequence[Course]) -> int:
        """One that upgraded has a course on each release, and is active once."""
        installations = distinct("installations", "installation_id")
        (everyone,) = counting.count(reader, self.source, replace(query, by=()), [installations])
        return int(everyone.figures[0])


@dataclass(frozen=True, kw_only=True, eq=False)
class InstallReleases(_Health):
    """Each install is one try. One that may still be running has not failed yet."""

    columns: tuple[str, str] = ("installs", "success_rate")

    def courses(self, reader: Reader, query: Query) -> sql.Select:
        names = ["version", "day", "hour", "completed", "failed"]
        installs = reader.facts(self.source, from_the_start(query), names).c
        is_over = installs.hour < f"{datetime.now(UTC) - _RUNNING_FOR:%Y-%m-%dT%H}:00"
        in_range = installs.day >= _day(query.since)
        return sa.select(
            installs.version,
            sa.literal_column("1").label("days"),
            flag((installs.completed == 0) & ((installs.failed == 1) | is_over)).label("failed"),
            flag(in_range).label("in_range"),
            flag(in_range & (installs.completed == 1)).label("is_counted"),
            installs.day.label("first_day"),
        )


def from_the_start(query: Query) -> Query:
    return replace(query, since=date.min.isoformat())


def without_versions(query: Query) -> Query:
    """A filter on the version chooses rows. It must not hide the releases before them."""
    return replace(query, filters=tuple(f for f in query.filters if f.field not in _VERSIONS))


def _day(text: str) -> sql.Expression:
    return sa.literal(text, DAY)


def _days(courses: Iterable[Course]) -> list[verdicts.Day]:
    ended: Counter[int] = Counter()
    failed: Counter[int] = Counter()
    for course in courses:
        ended[course.days] += course.size
        failed[course.days] += course.size * course.failed
    days, at_risk = [], ended.total()
    for day in range(1, max(ended) + 1):
        days.append(verdicts.Day(at_risk, failed[day]))
        at_risk -= ended[day]
    return days


def _judgement(
    days: list[verdicts.Day], before: str | None, days_before: list[verdicts.Day]
) -> tuple[str | float | None, ...]:
    verdict, *ratios = verdicts.compare(days, days_before)
    rounded = (None if ratio is None else round(ratio, 2) for ratio in ratios)
    return verdict, before if days else None, *rounded


def _is_asked_for(version: str, filters: Iterable[Filter]) -> bool:
    return all(
        version not in each.unequal
        and (
            not (each.equal or each.containing)
            or version in each.equal
            or any(part.lower() in version.lower() for part in each.containing)
        )
        for each in filters
        if each.field in _VERSIONS
    )
