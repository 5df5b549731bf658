"""Tells new installations from returning ones."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import date, timedelta

import sqlalchemy as sa

from tallygate_server.store.reports.engine.expressions import month_of, week_of
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import Figure, distinct
from tallygate_server.store.reports.engine.query import Query
from tallygate_server.store.reports.engine.report import Kept
from tallygate_server.store.reports.engine.sources import Source

# With less than this kept before a day, many who seem new on it have only been away.
_ENOUGH_HINDSIGHT = timedelta(28)


def figure(reader: Reader, source: Source, query: Query, scope: Collection[str]) -> Figure:
    """The number of installations that were first seen in the row's period.

    Only the filters in `scope` bear on the first day, or an upgrade would pass for a newcomer.
    """
    filters = tuple(each for each in query.filters if each.field in scope)
    ever = Query(str(date.min), query.until, filters=filters)
    seen = reader.facts(source, ever, ["installation_id", "day"])
    first_day = sa.func.min(seen.c.day)
    newcomers = (
        sa.select(seen.c.installation_id, first_day.label("day"))
        .group_by(seen.c.installation_id)
        .having(first_day >= query.since)
        .cte()
    )
    first = newcomers.c.day
    periods = {"day": first, "week": week_of(first), "month": month_of(first)}

    def with_new_id(facts: sa.FromClause) -> sa.FromClause:
        is_new = sa.and_(
            newcomers.c.installation_id == facts.c.installation_id,
            *(facts.c[name] == start for name, start in periods.items() if name in query.by),
        )
        marked = sa.select(facts, newcomers.c.installation_id.label("new_id"))
        return marked.outerjoin_from(facts, newcomers, is_new).subquery()

    return replace(distinct("new", "new_id"), reads=("installation_id",), looks_up=with_new_id)


def caveats(query: Query, kept: Kept) -> Iterator[str]:
    days, first_whole_day = kept
    doubtful_until = date.fromisoformat(first_whole_day) + _ENOUGH_HINDSIGHT
    if query.since < str(doubtful_until):
        yield (
            f"First seen means first within the {days} days that are kept. Before"
            f" {doubtful_until}, an installation that seems new may well be an older one."
        )
