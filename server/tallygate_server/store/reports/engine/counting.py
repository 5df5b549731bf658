"""Groups the facts and works out the figures, in one statement."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import msgspec
import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.columns import ID
from tallygate_server.store.reports.engine.expressions import flag
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import Figure, PerValue
from tallygate_server.store.reports.engine.query import PERIODS, Group, Query, TooManyRows
from tallygate_server.store.reports.engine.sources import Source, column_name

MOST_ROWS = 100_000
# With a limit, an answer of up to this many rows is fetched whole, to see if it needs folding.
_ROWS_WORTH_TRYING = 5000

# Figures that one GROUP BY can work out together, by the step that comes before it.
_Parts = dict[PerValue | None, list[Figure]]


def count(
    reader: Reader,
    source: Source,
    query: Query,
    figures: Sequence[Figure],
    never_folded: Iterable[str] = (),
) -> list[Group]:
    """The groups of `query.by`, in no order. With no `by`, there is exactly one.

    A limit keeps the groups with the largest first figure over the whole range. Periods and
    `never_folded` take no part in that: each of their values has its own row for the rest.
    """
    counting = _Counting(reader, source, query, figures)
    apart = {*PERIODS, *never_folded}
    limited = [place for place, name in enumerate(query.by) if name not in apart]
    if not (query.limit and limited):
        return counting.groups(MOST_ROWS)
    try:
        groups = counting.groups(_ROWS_WORTH_TRYING)
        if len({tuple(group.key[place] for place in limited) for group in groups}) <= query.limit:
            return groups
    except TooManyRows:
        pass
    return counting.groups(MOST_ROWS, [column_name(query.by[place]) for place in limited])


class _Counting:
    def __init__(
        self, reader: Reader, source: Source, query: Query, figures: Sequence[Figure]
    ) -> None:
        self._reader = reader
        self._source = source
        self._query = query
        self._figures = figures
        self._parts: _Parts = defaultdict(list)
        for figure in figures:
            self._parts[figure.first_step].append(figure)

    def groups(self, most_rows: int, folded: Sequence[str] = ()) -> list[Group]:
        by, connection = self._query.by, self._reader.connection
        names = list(dict.fromkeys([*by, *(name for f in self._figures for name in f.reads)]))
        read_twice = bool(folded) or len(self._parts) > 1
        found = self._reader.facts(self._source, self._query, names, condensed=read_twice)
        facts: sa.FromClause = sa.select(found).cte() if read_twice else found
        keys = [column_name(name) for name in by]
        if folded:
            facts, keys = self._with_the_rest_folded(facts, folded), [*keys, "is_rest"]
        parts = [self._grouped(facts, keys, own) for own in self._parts.values()]
        documents = (sql.rows_as_json(connection, part.limit(most_rows + 1)) for part in parts)
        texts = connection.execute(sa.select(*documents)).one()

        results: defaultdict[tuple[Any, ...], dict[Figure, Any]] = defaultdict(dict)
        for own, text in zip(self._parts.values(), texts, strict=True):
            rows = msgspec.json.decode(text, type=list[list[Any]])
            if len(rows) > most_rows:
                raise TooManyRows
            for cells in map(iter, rows):
                result = results[tuple(islice(cells, len(keys)))]
                for figure in own:
                    result[figure] = figure.finish(*islice(cells, len(figure.aggregates)))
        nothing = {f: f.finish(*[None] * len(f.aggregates)) for f in self._figures}
        return [
            Group(
                key[: len(by)],
                [result.get(figure, nothing[figure]) for figure in self._figures],
                is_rest=bool(folded and key[-1]),
            )
            for key, result in results.items()
        ]

    def _grouped(
        self, facts: sa.FromClause, keys: Sequence[str], figures: Sequence[Figure]
    ) -> sql.Select:
        """The keys, and then the aggregates of figures that have the same first step."""
        if first_step := figures[0].first_step:
            read = {name for figure in figures for name in figure.reads}
            amounts = sorted(read.intersection(self._source.amounts))
            facts = first_step.rows(facts.c, keys, amounts).subquery()
        by = [facts.c[key] for key in keys]
        aggregates = (each(facts.c) for figure in figures for each in figure.aggregates)
        labelled = (each.label(f"figure_{n}") for n, each in enumerate(aggregates))
        return sa.select(*by, *labelled).group_by(*by)

    def _with_the_rest_folded(self, facts: sa.FromClause, folded: Sequence[str]) -> sa.Subquery:
        def comparable(rows: sa.FromClause) -> list[sql.Expression]:
            """IN never matches a NULL, so NULL becomes the one text without a prefix."""
            texts = ("=" + sa.cast(rows.c[key], ID) for key in folded)
            return [sa.func.coalesce(text, "") for text in texts]

        sizes = self._grouped(facts, folded, self._figures[:1]).subquery()
        largest = (
            sa.select(*comparable(sizes))
            .order_by(sizes.c.figure_0.desc(), *comparable(sizes))
            .limit(self._query.limit)
        )
        is_rest = 1 - flag(sa.tuple_(*comparable(facts)).in_(largest))
        rows = sa.select(facts, is_rest.label("is_rest")).subquery()
        columns = (
            sa.case((rows.c.is_rest == 0, column)).label(key) if key in folded else column
            for key, column in rows.c.items()
        )
        return sa.select(*columns).subquery()
