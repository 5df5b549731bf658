"""What a report declares."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import sqlalchemy as sa

from tallygate_server.store.reports.engine import counting, facts
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import Figure, stats
from tallygate_server.store.reports.engine.query import Filter, Group, Query
from tallygate_server.store.reports.engine.receipts import ByReceipt
from tallygate_server.store.reports.engine.sources import Source


class View(NamedTuple):
    """A named set of filters, with the grouping that suits it."""

    keeps: Mapping[str, str]
    by: tuple[str, ...]


class Kept(NamedTuple):
    """How long retention keeps a table's records."""

    days: int
    first_whole_day: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Report:
    """Every dimension, property and period of the source can be grouped by.

    A report that is more than its figures by group is a subclass that overrides `count`.
    """

    name: str
    summary: str
    source: Source
    # The first of them orders the rows.
    figures: tuple[Figure, ...]
    default_by: tuple[str, ...]
    # Which of the source's records it is about.
    only: tuple[Filter, ...] = ()
    # Dimensions that every grouping has, because adding across them would mislead.
    always_by: tuple[str, ...] = ()
    views: Mapping[str, View] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    # Notes that depend on the query and on how long each table is kept.
    caveats: Callable[[Query, Mapping[sa.Table, Kept]], Iterable[str]] = lambda *_: ()
    # Filters that must be given a value.
    needs: tuple[str, ...] = ()
    # Reports that answer under this name instead, when the filters that they need are given.
    variants: tuple["Report", ...] = ()
    default_length: str = "30d"
    longest_range_days: int | None = None
    takes_steps: bool = False
    # Whether `count` returns its groups in the order to show them in.
    orders_its_rows: bool = False
    # Whether its figures are by definition about the records that retention still keeps.
    is_about_what_is_kept: bool = False

    @property
    def dimensions(self) -> tuple[str, ...]:
        return (*self.source.periods, *self.filters)

    @property
    def filters(self) -> tuple[str, ...]:
        return tuple(self.source.dimensions)

    @property
    def takes_stats(self) -> bool:
        return self.source.properties is not None

    def figure_names(self, query: Query) -> tuple[str, ...]:
        return tuple(figure.name for figure in self.figures + self.stat_figures(query))

    def stat_figures(self, query: Query) -> tuple[Figure, ...]:
        return tuple(figure for name in query.stats for figure in stats(name))

    def notes_for(self, query: Query, kept: Mapping[sa.Table, Kept]) -> Iterable[str]:
        return self.caveats(query, kept)

    @property
    def days_looked_back(self) -> Mapping[str, int]:
        """The figures that need the records of so many days before their row."""
        return {}

    def in_usual_names(self, query: Query) -> Query:
        known_as = self.source.usual_name
        filters = tuple(each._replace(field=known_as(each.field)) for each in query.filters)
        return replace(query, by=tuple(map(known_as, query.by)), filters=filters)

    def run(self, connection: sa.Connection, query: Query) -> list[Group]:
        """From the records alone. store/history/answering.py adds what retention has deleted."""
        query = self.in_usual_names(query)
        whole = replace(query, filters=self.only + query.filters)
        return facts.read(connection, lambda reader: self.count(ByReceipt(reader), whole))

    def count(self, reader: Reader, query: Query) -> list[Group]:
        figures = self.figures + self.stat_figures(query)
        return counting.count(reader, self.source, query, figures, self.always_by)


@dataclass(frozen=True, kw_only=True, eq=False)
class Funnel(Report):
    """Each of `figures` is a step, and has a row of its own. Rows keep the order of the steps."""

    step_column: str
    count_column: str

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.step_column, *super().dimensions)))

    @property
    def takes_stats(self) -> bool:
        return False

    def figure_names(self, query: Query) -> tuple[str, ...]:
        return (self.count_column,)

    def count(self, reader: Reader, query: Query) -> list[Group]:
        place = query.by.index(self.step_column)
        others = replace(query, by=query.by[:place] + query.by[place + 1 :])
        return [
            Group((*group.key[:place], step, *group.key[place:]), [number], group.is_rest)
            for group in self.count_steps(reader, others)
            for step, number in group.figures
        ]

    def count_steps(self, reader: Reader, query: Query) -> list[Group]:
        """Groups whose figures are pairs of a step and its count."""
        steps = [figure.name for figure in self.figures]
        return [
            group._replace(figures=list(zip(steps, group.figures, strict=True)))
            for group in super().count(reader, query)
        ]
