"""A report of who was active, which by day also looks back over the days before."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import date

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports.engine.expressions import day_number
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.query import Group, Query
from tallygate_server.store.reports.engine.report import Report

_WINDOWS = (7, 28)


@dataclass(frozen=True, kw_only=True, eq=False)
class ActiveUsers(Report):
    """Adds the trailing counts of the source's `installation_id`, and rows for quiet days."""

    longest_range_days: int | None = 50_000

    def figure_names(self, query: Query) -> tuple[str, ...]:
        names, own = super().figure_names(query), len(self.figures)
        return (*names[:own], *(f"installations_{days}d" for days in _WINDOWS), *names[own:])

    def count(self, reader: Reader, query: Query) -> list[Group]:
        def with_trailing(group: Group, counts: list[int] | list[None]) -> Group:
            own = len(self.figures)
            return group._replace(figures=[*group.figures[:own], *counts, *group.figures[own:]])

        groups = super().count(reader, query)
        if query.by != ("day",):
            return [with_trailing(group, [None] * len(_WINDOWS)) for group in groups]
        busy = {group.key: group for group in groups}
        quiet = [0] * len(self.figures) + [None] * len(self.stat_figures(query))
        return [
            with_trailing(busy.get((day,), Group((day,), quiet)), counts)
            for day, counts in self._trailing(reader, query).items()
        ]

    def _trailing(self, reader: Reader, query: Query) -> dict[str, list[int]]:
        """For each day of the range, the installations seen in each window that ends on it.

        A day on which an installation is seen makes it count from that day until the window has
        passed or it is seen again. So it is enough to know how many have each such pause.
        """
        first, last = (date.fromisoformat(day).toordinal() for day in (query.since, query.until))
        longest = max(_WINDOWS)
        earlier = replace(query, since=date.fromordinal(max(1, first - longest + 1)).isoformat())
        seen = reader.facts(self.source, earlier, ["installation_id", "day"])
        number = day_number(seen.c.day)
        visits = (
            sa.select(seen.c.installation_id, number.label("day"))
            .where(seen.c.installation_id.is_not(None))
            .distinct()
            .subquery()
        )
        next_day = sa.func.lead(visits.c.day).over(
            partition_by=visits.c.installation_id, order_by=visits.c.day
        )
        gaps = sa.select(visits.c.day, (next_day - visits.c.day).label("days")).subquery()
        pause = sa.case((gaps.c.days < longest, gaps.c.days), else_=longest)
        pauses = sa.select(gaps.c.day, pause.label("days")).subquery()
        tally = sa.select(*pauses.c, sa.func.count().label("installations")).group_by(*pauses.c)

        active: Counter[tuple[int, int]] = Counter()
        for day, days, installations in sql.fetch(reader.connection, tally):
            for window in _WINDOWS:
                for later in range(min(days, window)):
                    active[day + later, window] += installations
        return {
            date.fromordinal(day).isoformat(): [active[day, window] for window in _WINDOWS]
            for day in range(first, last + 1)
        }
