"""Whether installations come back, by the week in which they were first seen."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from typing import Any

import sqlalchemy as sa

from tallygate_server.store.reports import newcomers
from tallygate_server.store.reports.engine import counting
from tallygate_server.store.reports.engine.derived import Derived
from tallygate_server.store.reports.engine.expressions import day_number
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import Figure, distinct
from tallygate_server.store.reports.engine.query import Group, Query, Share, TooManyRows
from tallygate_server.store.reports.engine.report import Kept, Report
from tallygate_server.store.reports.engine.sources import column_name

_OWN = ("cohort", "weeks_later")


@dataclass(frozen=True, kw_only=True, eq=False)
class Cohorts(Report):
    """Filters and further dimensions choose the events that count, also for the first week."""

    name: str = "cohorts"
    summary: str = "Of the installations first seen in a week, those active in each week after."
    figures: tuple[Figure, ...] = (distinct("installations", "installation_id"),)
    default_by: tuple[str, ...] = _OWN
    always_by: tuple[str, ...] = _OWN
    default_length: str = "90d"
    orders_its_rows: bool = True
    is_about_what_is_kept: bool = True

    @property
    def dimensions(self) -> tuple[str, ...]:
        return (*_OWN, *self.filters)

    @property
    def takes_stats(self) -> bool:
        return False

    def figure_names(self, query: Query) -> tuple[str, ...]:
        return ("installations", "share")

    def notes_for(self, query: Query, kept: Mapping[sa.Table, Kept]) -> Iterable[str]:
        return newcomers.caveats(query, kept[self.source.table])

    def count(self, reader: Reader, query: Query) -> list[Group]:
        others = tuple(name for name in query.by if name not in _OWN)
        visits = self._visits(reader, query, others)
        by_number = replace(query, by=(*_OWN, *others))
        counted = counting.count(
            Derived(reader, lambda _: visits), self.source, by_number, self.figures, _OWN
        )
        cohorts: defaultdict[tuple[Any, ...], dict[Any, int]] = defaultdict(dict)
        for (week, later, *values), (installations,), is_rest, _ in counted:
            cohorts[week, is_rest, *values][later] = installations

        last = min(date.fromisoformat(query.until), datetime.now(UTC).date())
        if sum(_week_number(last) - week for week, *_ in cohorts) > counting.MOST_ROWS:
            raise TooManyRows
        in_order = sorted(cohorts, key=lambda key: (*key[:2], -cohorts[key][0], str(key)))
        return [
            row
            for week, is_rest, *values in in_order
            for row in _rows(
                query.by,
                dict(zip(others, values, strict=True)),
                week,
                cohorts[week, is_rest, *values],
                last,
                is_rest,
            )
        ]

    def _visits(self, reader: Reader, query: Query, others: tuple[str, ...]) -> sa.Subquery:
        """A row for each week in which an installation of the range's cohorts was active."""
        ever = replace(query, since=str(date.min))
        facts = reader.facts(self.source, ever, ["installation_id", "day", *others])
        who = [facts.c[column_name(name)] for name in ("installation_id", *others)]
        week = (sa.type_coerce(day_number(facts.c.day), sa.Integer) - 1) // 7
        weeks = sa.select(*who, week.label("week")).where(who[0].is_not(None)).distinct().subquery()
        *who, week = weeks.c
        first = sa.func.min(week).over(partition_by=who)
        visits = sa.select(*who, first.label("cohort"), (week - first).label("weeks_later"))
        found = visits.subquery()
        in_range = found.c.cohort >= _week_number(date.fromisoformat(query.since))
        return sa.select(found).where(in_range).subquery()


def _rows(
    by: tuple[str, ...],
    values: Mapping[str, Any],
    week: int,
    active: Mapping[int, int],
    last: date,
    is_rest: bool,
) -> Iterator[Group]:
    """One cohort's weeks up to the last day, those without a visit too."""
    monday = str(date.fromordinal(7 * week + 1))
    for later in range(max(_week_number(last) - week, *active) + 1):
        named = {"cohort": monday, "weeks_later": later, **values}
        installations = active.get(later, 0)
        yield Group(
            tuple(named[name] for name in by),
            [installations, Share(installations / active[0])],
            is_rest,
            is_partial=7 * (week + later + 1) > last.toordinal() or _is_this_week(week + later),
        )


def _is_this_week(week: int) -> bool:
    return week == _week_number(datetime.now(UTC).date())


def _week_number(day: date) -> int:
    """The calendar's first day was a Monday."""
    return (day.toordinal() - 1) // 7
