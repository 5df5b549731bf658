"""The kinds of figure that a report can declare. Each names the source's fields that it reads."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports.engine.query import PROPERTY, Share
from tallygate_server.store.reports.engine.sources import NUMBER, column_name
from tallygate_server.store.sql import Expression

Columns = sa.ColumnCollection[str, Any]
Aggregate = Callable[[Columns], Expression]

_NEVER_IN_AN_ID = "\ufffd"


@dataclass(frozen=True)
class PerValue:
    """A first step of counting: one row for each value of a field in each group.

    The row has the sums of the amounts. If `ranked`, it also has `rank`, the number of the
    group's records with this value or a lower one, and `ranks`, the number with any value.
    """

    field: str
    ranked: bool = False

    def rows(self, facts: Columns, keys: Sequence[str], amounts: Sequence[str]) -> sql.Select:
        value = facts[column_name(self.field)]
        by = [*(facts[key] for key in keys), value]
        sums = (sa.func.sum(facts[name]).label(name) for name in amounts)
        rows = sa.select(*by, *sums).where(value.is_not(None)).group_by(*by)
        if not self.ranked:
            return rows
        records = sa.func.sum(sa.func.sum(facts["records"]))
        return rows.add_columns(
            records.over(partition_by=by[:-1], order_by=value, rows=(None, 0)).label("rank"),
            records.over(partition_by=by[:-1]).label("ranks"),
        )


@dataclass(frozen=True, eq=False)
class Figure:
    name: str
    reads: tuple[str, ...]
    # What the database works out for each group. The first is what groups are ranked by.
    aggregates: tuple[Aggregate, ...]
    # Makes the figure from their results, which are all None for a group with nothing to count.
    finish: Callable[..., Any]
    first_step: PerValue | None = None
    # Adds columns that the aggregates need. It runs last, when the facts are fewest.
    looks_up: Callable[[sa.FromClause], sa.FromClause] = lambda facts: facts


def total(name: str, amount: str = "records") -> Figure:
    return Figure(name, (amount,), (_sum_of(amount),), _count)


def distinct(name: str, *ids: str) -> Figure:
    """The number of distinct values of a field, or of distinct combinations of several."""

    def aggregate(columns: Columns) -> Expression:
        joined = columns[ids[0]]
        for other in ids[1:]:
            joined = joined.concat(_NEVER_IN_AN_ID).concat(columns[other])
        return sa.func.count(joined.distinct())

    return Figure(name, ids, (aggregate,), _count)


def distinct_having(name: str, id_field: str, amount: str) -> Figure:
    """The number of distinct ids that have some of the amount."""

    def aggregate(columns: Columns) -> Expression:
        return sa.func.count(sa.case((columns[amount] > 0, 1)))

    return Figure(name, (id_field, amount), (aggregate,), _count, PerValue(id_field))


def share(name: str, part: str, whole: str = "records") -> Figure:
    return Figure(name, (part, whole), (_sum_of(part), _sum_of(whole)), _share)


def count_having(name: str, field: str, value: str) -> Figure:
    """The number of records in which the field has this value."""

    def part(columns: Columns) -> Expression:
        return sa.func.sum(sa.case((columns[field] == value, columns["records"]), else_=0))

    return Figure(name, (field, "records"), (part,), _count)


def share_having(name: str, field: str, value: str) -> Figure:
    part = count_having(name, field, value)
    return Figure(name, part.reads, (*part.aggregates, _sum_of("records")), _share)


def median(name: str, number: str, *, rounded_down: bool = False) -> Figure:
    def finish(low: float | None, high: float | None) -> float | None:
        if low is None or high is None:
            return None
        return (low + high) // 2 if rounded_down else _tidy((low + high) / 2)

    middles = (_percentile(number, 50), _percentile(number, 50, operator.gt))
    return _ranked(name, number, middles, finish)


def p95(name: str, number: str) -> Figure:
    return _ranked(name, number, (_percentile(number, 95),), _tidy)


def stats(name: str) -> tuple[Figure, ...]:
    """The sum, median and p95 of a property, over the records in which it is a number."""
    key, number = name.removeprefix(PROPERTY), NUMBER + name

    def added_up(columns: Columns) -> Expression:
        return sa.func.sum(columns[column_name(number)] * columns["records"])

    return (
        _ranked(f"{key}_sum", number, (added_up,), _tidy),
        median(f"{key}_median", number),
        p95(f"{key}_p95", number),
    )


def _ranked(
    name: str, number: str, aggregates: tuple[Aggregate, ...], finish: Callable[..., Any]
) -> Figure:
    return Figure(name, (number, "records"), aggregates, finish, PerValue(number, ranked=True))


def _sum_of(amount: str) -> Aggregate:
    return lambda columns: sa.func.sum(columns[amount])


def _percentile(
    number: str, percent: int, reaches: Callable[[Any, Any], Any] = operator.ge
) -> Aggregate:
    """By nearest rank: the least value that this share of the records do not exceed."""

    def aggregate(columns: Columns) -> Expression:
        reached = reaches(100 * columns["rank"], percent * columns["ranks"])
        return sa.func.min(sa.case((reached, columns[column_name(number)])))

    return aggregate


def _count(number: int | None) -> int:
    return number or 0


def _share(some: int, every: int | None) -> Share | None:
    return Share(some / every) if every else None


def _tidy(number: float | None) -> float | None:
    """Whole where it can be, and without the last digits, in which databases round differently."""
    if not isinstance(number, float):
        return number
    number = number if number.is_integer() else float(f"{number:.13g}")
    return int(number) if number.is_integer() else number
