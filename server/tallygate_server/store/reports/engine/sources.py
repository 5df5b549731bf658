"""A source: some records, and the names by which reports know their fields."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

import sqlalchemy as sa

from tallygate_server.store import sql, tables
from tallygate_server.store.reports.engine import expressions
from tallygate_server.store.reports.engine.query import PROPERTY, Query
from tallygate_server.store.sql import Expression

# Before the name of a property, this asks for its value as a number.
NUMBER = "number:"


@dataclass(frozen=True)
class Dimension:
    """A descriptive field, which reports group and filter by."""

    value: Expression
    # Spells a filter's value as `value` would have it.
    fold: Callable[[str], str] = str
    # The allowlists, such as "axonflow.sdk", in whose spelling ingest stores it.
    vocabularies: tuple[str, ...] = ()
    # A JSON array of texts. A record counts under each of them.
    is_list: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Source:
    """The records of one table, which has a column `day`.

    For records that are derived, such as one for each run, a subclass overrides `rows`.
    """

    table: sa.Table
    dimensions: Mapping[str, Dimension]
    # From `expressions.time_of`, or None where records have no time of day.
    time: Expression | None
    # What only figures read: ids to count, and numbers to rank.
    values: Mapping[str, Expression] = field(default_factory=dict)
    # What figures add up.
    amounts: Mapping[str, Expression] = field(
        default_factory=lambda: {"records": sa.literal_column("1")}
    )
    # The JSON column whose members are `props.KEY`.
    properties: Expression | None = None
    # The properties that ingest moves to a dimension, when they are text.
    moved_properties: Mapping[str, str] = field(default_factory=dict)
    # Other names that a request may use for a dimension.
    synonyms: Mapping[str, str] = field(default_factory=dict)

    def usual_name(self, name: str) -> str:
        return name if name in self.dimensions else self.synonyms.get(name, name)

    @property
    def periods(self) -> tuple[str, ...]:
        return ("day", "week", "month", *(() if self.time is None else ("hour",)))

    def dimension(self, name: str) -> Dimension:
        """Any of `dimensions`, or a property."""
        if (usual := self.usual_name(name)) in self.dimensions:
            return self.dimensions[usual]
        key = name.removeprefix(PROPERTY)
        value = self.property_value(expressions.property_text, key)
        if moved := self.dimensions.get(self.moved_properties.get(key, "")):
            return Dimension(sa.func.coalesce(moved.value, value), moved.fold, moved.vocabularies)
        return Dimension(value)

    def property_value(self, read: Callable[[Expression, str], Expression], key: str) -> Expression:
        assert self.properties is not None
        return read(self.properties, key)

    def columns(self, names: Iterable[str]) -> list[Expression]:
        return [self._expression(name).label(column_name(name)) for name in names]

    def rows(self, names: Collection[str], query: Query) -> sql.Select:
        """These fields of each record in the query's range of days. `names` includes `day`."""
        in_range = self.table.c.day.between(query.since, query.until)
        return sa.select(*self.columns(names)).where(in_range)

    def rollup_with(self, names: Collection[str]) -> sa.Table | None:
        """A rollup that has all these fields."""
        known = {"day", *self.dimensions, *self.values, *self.amounts}
        for rollup in tables.rollups_of(self.table):
            if all(name in known and name in rollup.c for name in names):
                return rollup
        return None

    def rolled_up(self, rollup: sa.Table, records: sa.ColumnElement[bool]) -> sql.Select:
        """The rollup's rows for these records, without their key."""
        names = [str(column.name) for column in rollup.c if not column.primary_key]
        rows = sa.select(*self.columns(names)).where(records).subquery()
        return summed(rows.c, self.amounts)

    def _expression(self, name: str) -> Expression:
        if name.startswith(NUMBER):
            key = name.removeprefix(NUMBER + PROPERTY)
            return self.property_value(expressions.property_number, key)
        if name in ("time", "hour") and self.time is not None:
            return self.time if name == "time" else expressions.hour_of(self.time)
        for fields in (self.values, self.amounts):
            if name in fields:
                return fields[name]
        return self.table.c[name] if name in ("day", "received_at") else self.dimension(name).value


def column_name(name: str) -> str:
    """A property's key is a client's text, so it never becomes a name in SQL."""
    if name.startswith((PROPERTY, NUMBER)):
        return f"property_{hashlib.blake2b(name.encode(), digest_size=8).hexdigest()}"
    return name


def summed(columns: Iterable[Expression], amounts: Collection[str]) -> sql.Select:
    """Add up the amounts among these columns, over rows that agree in all the others."""
    keys = [column for column in columns if column.name not in amounts]
    if all(column.name not in amounts for column in columns):
        return sa.select(*keys).distinct()  # which takes SQLite half the time of a GROUP BY
    in_order = (sa.func.sum(c).label(c.name) if c.name in amounts else c for c in columns)
    return sa.select(*in_order).group_by(*keys)


def plain(table: sa.Table, *names: str) -> dict[str, Dimension]:
    """Dimensions that are columns of the same name."""
    return {name: Dimension(table.c[name]) for name in names}
