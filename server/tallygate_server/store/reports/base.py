"""What a report is, and the grouping that the SQL ones share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.columns import ID
from tallygate_server.store.summaries import Summary

Cells = Sequence[Any]

# Clients spell one thing many ways. Rows keep their spelling, and reports fold them.
_SPELLINGS = {
    "os": {
        "macos": "darwin",
        "mac os x": "darwin",
        "osx": "darwin",
        "win32": "windows",
        "windows_nt": "windows",
    },
    "arch": {"x64": "x86_64", "amd64": "x86_64", "aarch64": "arm64"},
    "method": {"tf": "terraform"},
}


@dataclass(frozen=True)
class Query:
    since: str
    until: str
    by: tuple[str, ...]
    # None stands for "has no value".
    filters: Mapping[str, str | None]


@dataclass(frozen=True, kw_only=True)
class Report:
    """`run` returns rows that hold the values of `query.by` and then the figures."""

    name: str
    summary: str
    run: Callable[[sa.Connection, Query], list[Cells]]
    figures: tuple[str, ...]
    filters: tuple[str, ...]
    dimensions: tuple[str, ...]
    default_by: tuple[str, ...]
    # Dimensions that every grouping has, because adding across them would mislead.
    always_by: tuple[str, ...] = ()
    # Named sets of filters, each with the grouping that suits it.
    views: Mapping[str, tuple[Mapping[str, str], tuple[str, ...]]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    is_funnel: bool = False
    reads: Summary | None = None
    looks_back_days: int = 0


def fold(dimension: str, column: sql.Expression) -> sql.Expression:
    # As an ID, so that PostgreSQL lowers only ASCII, like SQLite.
    spelled = sa.func.lower(sa.func.trim(sa.cast(column, ID)))
    return sa.case(_SPELLINGS[dimension], value=spelled, else_=spelled)


def grouped(
    connection: sa.Connection,
    records: sa.Subquery,
    query: Query,
    *figures: sql.Expression,
) -> list[Cells]:
    """Filter and group `records`, which has a column for `day` and for each dimension."""
    by = [records.c[name] for name in query.by]
    groups = (
        sa.select(*by, *(figure.label(f"figure_{n}") for n, figure in enumerate(figures)))
        .where(records.c.day.between(query.since, query.until))
        .where(*(records.c[name] == _folded(name, value) for name, value in query.filters.items()))
        .group_by(*by)
        .subquery()
    )
    rows = sql.as_text(sql.json_list(connection, sql.json_tuple(connection, *groups.c)))
    return msgspec.json.decode(connection.scalars(sa.select(rows)).one(), type=list[Cells])


def share(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def _folded(dimension: str, value: str | None) -> sql.Expression | str | None:
    return fold(dimension, sa.literal(value)) if value and dimension in _SPELLINGS else value
