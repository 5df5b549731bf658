"""Groups the facts and works out the figures, in one statement."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice, repeat
from typing import Any

import msgspec
import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.columns import ID
from tallygate_server.store.reports.engine.expressions import flag
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import Figure, PerValue
from tallygate_server.store.reports.engine.query import PERIODS, Group, Query, TooManyRows
from tallygate_server.store.reports.engine.sources import NUMBER, Source, column_name

MOST_ROWS = 100_000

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
    apart = {*PERIODS, *never_folded}
    folded = [column_name(name) for name in query.by if query.limit and name not in apart]
    return _Counting(reader, source, query, figures, folded).groups()


class _Counting:
    def __init__(
        self,
        reader: Reader,
        source: Source,
        query: Query,
        figures: Sequence[Figure],
        folded: Sequence[str],
    ) -> None:
        self._reader = reader
        self._source = source
        self._query = query
        self._figures = figures
        self._folded = folded
        self._parts: _Parts = defaultdict(list)
        for figure in figures:
            self._parts[figure.first_step].append(figure)

    def groups(self) -> list[Group]:
        by, connection = self._query.by, self._reader.connection
        keys = [*map(column_name, by), *(["is_rest"] if self._folded else [])]
        parts = map(self._grouped, self._facts_of_parts(), repeat(keys), self._parts.values())
        documents = (sql.rows_as_json(connection, part.limit(MOST_ROWS + 1)) for part in parts)
        texts = connection.execute(sa.select(*documents)).one()

        results: defaultdict[tuple[Any, ...], dict[Figure, Any]] = defaultdict(dict)
        for own, text in zip(self._parts.values(), texts, strict=True):
            rows = msgspec.json.decode(text, type=list[list[Any]])
            if len(rows) > MOST_ROWS:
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
                is_rest=bool(self._folded and key[-1]),
            )
            for key, result in results.items()
        ]

    def _facts_of_parts(self) -> list[sa.FromClause]:
        """Each stat reads the records by itself, so that the other figures can use a rollup."""
        shared = [step for step in self._parts if not (step and step.field.startswith(NUMBER))]
        read_twice = bool(self._folded) or len(shared) > 1
        facts: sa.FromClause = self._facts(shared, condensed=read_twice)
        if read_twice:
            facts = sa.select(facts).cte()
        each = [facts if step in shared else self._facts([step]) for step in self._parts]
        if not self._folded:
            return each
        sizes = self._grouped(facts, self._folded, self._figures[:1]).subquery()
        largest = (
            sa.select(*self._comparable(sizes))
            .order_by(sizes.c.figure_0.desc(), *self._comparable(sizes))
            .limit(self._query.limit)
            .cte()
        )
        return [self._with_the_rest_folded(own, largest) for own in each]

    def _facts(self, steps: Sequence[PerValue | None], *, condensed: bool = False) -> sa.Subquery:
        read = (name for step in steps for figure in self._parts[step] for name in figure.reads)
        names = list(dict.fromkeys([*self._query.by, *read]))
        return self._reader.facts(self._source, self._query, names, condensed=condensed)

    def _grouped(
        self, facts: sa.FromClause, keys: Sequence[str], figures: Sequence[Figure]
    ) -> sql.Select:
        """The keys, and then the aggregates of figures that have the same first step."""
        if first_step := figures[0].first_step:
            read = {name for figure in figures for name in figure.reads}
            amounts = sorted(read.intersection(self._source.amounts))
            facts = first_step.rows(facts.c, keys, amounts).subquery()
        for figure in figures:
            facts = figure.looks_up(facts)
        by = [facts.c[key] for key in keys]
        aggregates = (each(facts.c) for figure in figures for each in figure.aggregates)
        labelled = (each.label(f"figure_{n}") for n, each in enumerate(aggregates))
        return sa.select(*by, *labelled).group_by(*by)

    def _comparable(self, rows: sa.FromClause) -> list[sql.Expression]:
        """IN never matches a NULL, so NULL becomes the one text without a prefix."""
        return [sa.func.coalesce("=" + sa.cast(rows.c[key], ID), "") for key in self._folded]

    def _with_the_rest_folded(self, facts: sa.FromClause, largest: sa.CTE) -> sa.FromClause:
        is_rest = 1 - flag(sa.tuple_(*self._comparable(facts)).in_(sa.select(largest)))
        marked = sa.select(facts, is_rest.label("is_rest"))
        rows = sql.worked_out_once(self._reader.connection, marked).subquery()
        columns = (
            sa.case((rows.c.is_rest == 0, column)).label(key) if key in self._folded else column
            for key, column in rows.c.items()
        )
        folded = sa.select(*columns)
        # Without their many values most rows are repeats, unless they have amounts to add up.
        has_amounts = any(name in rows.c for name in self._source.amounts)
        return (folded if has_amounts else folded.distinct()).subquery()
