"""Finds the records that a query is about, in rollups as far as they reach."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, TypeVar

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports.engine import expressions
from tallygate_server.store.reports.engine.query import PROPERTY, Filter, Query
from tallygate_server.store.reports.engine.sources import NUMBER, Source, column_name, summed
from tallygate_server.store.rollups import slices
from tallygate_server.store.sql import Expression

T = TypeVar("T")

_FROM_DAY = {"week": expressions.week_of, "month": expressions.month_of}
_TRIES_WITH_ROLLUPS = 2
_SAMPLE = 2000


class Reader:
    """Builds the statements of one report. `read` makes one."""

    def __init__(self, connection: sa.Connection, *, use_rollups: bool) -> None:
        self.connection = connection
        self.slices_read: set[int] = set()
        self._use_rollups = use_rollups

    def facts(
        self, source: Source, query: Query, names: Sequence[str], *, condensed: bool = False
    ) -> sa.Subquery:
        """These fields of the records that pass the query's range and filters.

        One row may stand for several records that agree in them, and then holds the sums of
        their amounts. `condensed` asks for that wherever it saves work.
        """
        stored = {"day", *names, *(each.field for each in query.filters)} - set(_FROM_DAY)
        legs = list(self._legs(source, query, sorted(stored)))
        selects = []
        for rows, is_rollup in legs:
            chosen = self._chosen(source, rows.subquery(), query.filters, names)
            if any(name.startswith((PROPERTY, NUMBER)) for name in names):
                chosen = sql.worked_out_once(self.connection, chosen)
            # Citus does the parts of a union on its workers, and only what is left of them on the
            # coordinator. Repeats are quickly dropped where there is nothing to add up.
            pays = len(legs) > 1 or source.amounts.keys().isdisjoint(names)
            wanted = condensed or (pays and not (is_rollup and self._is_sqlite))
            if wanted and not self._seldom_agree(source, rows, query.filters, names):
                chosen = summed(chosen.subquery().c, source.amounts)
            selects.append(chosen)
        return (sa.union_all(*selects) if len(selects) > 1 else selects[0]).subquery()

    @property
    def _is_sqlite(self) -> bool:
        return sql.is_sqlite(self.connection)

    def _seldom_agree(
        self, source: Source, rows: sql.Select, filters: Sequence[Filter], names: Sequence[str]
    ) -> bool:
        """Whether a property or a time has so many values that SQLite would condense in vain.

        It would then spill to disk, and take longer than all the counting. A sample tells.
        """
        unbounded = [name for name in names if name.startswith((PROPERTY, NUMBER, "occurred_at"))]
        if not (unbounded and self._is_sqlite):
            return False
        sample = self._chosen(source, rows.limit(_SAMPLE).subquery(), filters, unbounded)
        found = sql.fetch(self.connection, sample)
        return len(set(map(tuple, found))) > len(found) / 10

    def _legs(
        self, source: Source, query: Query, names: Collection[str]
    ) -> Iterator[tuple[sql.Select, bool]]:
        """Statements that between them hold each record once, and whether each reads a rollup."""
        if query.until_time:
            yield from self._legs_up_to_a_time(source, query, names)
            return
        rollup = source.rollup_with(names) if self._use_rollups else None
        if rollup is not None:
            covered = slices.coverage(self.connection, source.table, query.since, query.until)
            if covered.ids:
                self.slices_read.update(covered.ids)
                counts = sa.select(*(rollup.c[name] for name in names))
                yield counts.where(sql.one_of(rollup.c.slice, covered.ids)), True
                for records in covered.leftovers():
                    yield sa.select(*source.columns(names)).where(records), False
                return
        yield source.rows(names, query), False

    def _legs_up_to_a_time(
        self, source: Source, query: Query, names: Collection[str]
    ) -> Iterator[tuple[sql.Select, bool]]:
        """Rollups know whole days, so the last day is read from its records."""
        if query.since < query.until:
            eve = str(date.fromisoformat(query.until) - timedelta(1))
            yield from self._legs(source, replace(query, until=eve, until_time=""), names)
        last = source.rows({*names, "time"}, replace(query, since=query.until)).subquery()
        in_time = last.c.time <= f"{query.until}T{query.until_time}"
        yield sa.select(*(last.c[column_name(name)] for name in names)).where(in_time), False

    def _chosen(
        self, source: Source, rows: sa.Subquery, filters: Sequence[Filter], names: Sequence[str]
    ) -> sql.Select:
        lists = {name for name, dimension in source.dimensions.items() if dimension.is_list}
        joined: sa.FromClause = rows
        columns = []
        for name in names:
            value = _FROM_DAY[name](rows.c.day) if name in _FROM_DAY else rows.c[column_name(name)]
            if name in lists:
                items = self._items(value)
                joined, value = joined.outerjoin(items, sa.true()), items.c.value
            columns.append(value.label(column_name(name)))
        tests = (
            self._passes(each, rows.c[column_name(each.field)], is_list=each.field in lists)
            for each in filters
        )
        return sa.select(*columns).select_from(joined).where(*tests)

    def _passes(self, wish: Filter, value: Expression, *, is_list: bool) -> sa.ColumnElement[bool]:
        def has(test: Callable[[Expression], sa.ColumnElement[bool]]) -> sa.ColumnElement[bool]:
            if not is_list:
                return test(value)
            items = self._items(value)
            return sa.exists().where(test(items.c.value)).correlate_except(items)

        def has_any(texts: Sequence[str | None]) -> list[sa.ColumnElement[bool]]:
            known = [text for text in texts if text is not None]
            tests = [has(lambda item: item.in_(known))] if known else []
            if None in texts:
                tests.append(~has(lambda item: item.is_not(None)))
            return tests

        wanted = has_any(wish.equal)
        if parts := wish.containing:
            wanted.append(has(lambda item: sa.or_(*(expressions.contains(item, p) for p in parts))))
        unwanted = (expressions.flag(test) == 0 for test in has_any(wish.unequal))
        return sa.and_(sa.or_(*wanted) if wanted else sa.true(), *unwanted)

    def _items(self, array: Expression) -> sa.TableValuedAlias:
        each: Any = sa.func.json_each if self._is_sqlite else sa.func.jsonb_array_elements_text
        items: sa.TableValuedAlias = each(array).table_valued(sa.column("value", sa.Text))
        return items


def read(connection: sa.Connection, count: Callable[[Reader], T]) -> T:
    """Count, and count again if a slice was dropped meanwhile.

    That needs no snapshot, which Citus cannot give across its nodes.
    """
    if not sql.is_sqlite(connection):  # compiling a statement takes longer than most reports do
        connection.exec_driver_sql("SET LOCAL jit = off")
    for _ in range(_TRIES_WITH_ROLLUPS):
        found = count(reader := Reader(connection, use_rollups=True))
        if slices.all_exist(connection, reader.slices_read):
            return found
    return count(Reader(connection, use_rollups=False))
