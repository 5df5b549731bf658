"""A report of who was active, which by day also looks back over the days before."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports import newcomers
from tallygate_server.store.reports.engine import counting
from tallygate_server.store.reports.engine.expressions import day_number
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.query import Group, Query
from tallygate_server.store.reports.engine.report import Kept, Report

_WINDOWS = (7, 28)
_DAYS_BEFORE = max(_WINDOWS) - 1
_BLOCK_DAYS = 35  # with the days before, they fit in the bits of a database's integer


@dataclass(frozen=True, kw_only=True, eq=False)
class ActiveUsers(Report):
    """The first figure is the source's distinct `installation_id`.

    This adds their trailing counts, the new and the returning ones, and rows for quiet days.
    """

    longest_range_days: int | None = 50_000

    def figure_names(self, query: Query) -> tuple[str, ...]:
        names, own = super().figure_names(query), len(self.figures)
        trailing = (f"installations_{days}d" for days in _WINDOWS)
        return (*names[:own], *trailing, "new", "returning", *names[own:])

    def notes_for(self, query: Query, kept: Mapping[sa.Table, Kept]) -> Iterable[str]:
        return newcomers.caveats(query, kept[self.source.table])

    @property
    def days_looked_back(self) -> Mapping[str, int]:
        return {f"installations_{days}d": days - 1 for days in _WINDOWS}

    def count(self, reader: Reader, query: Query) -> list[Group]:
        own, stats = len(self.figures), self.stat_figures(query)

        def completed(group: Group, trailing: list[int] | list[None]) -> Group:
            counts, (new, *others) = group.figures[:own], group.figures[own:]
            # An installation's first day is known, but not its first hour.
            split = (None, None) if "hour" in query.by else (new, counts[0] - new)
            return group._replace(figures=[*counts, *trailing, *split, *others])

        new = newcomers.figure(reader, self.source, query, self.needs)
        groups = counting.count(reader, self.source, query, (*self.figures, new, *stats))
        if query.by != ("day",):
            return [completed(group, [None] * len(_WINDOWS)) for group in groups]
        busy = {group.key: group for group in groups}
        quiet = [0] * (own + 1) + [None] * len(stats)
        return [
            completed(busy.get((day,), Group((day,), quiet)), trailing)
            for day, trailing in self._trailing(reader, query).items()
        ]

    def _trailing(self, reader: Reader, query: Query) -> dict[str, list[int]]:
        """For each day of the range, the installations seen in each window that ends on it."""
        first, last = (date.fromisoformat(day).toordinal() for day in (query.since, query.until))
        length = last - first + 1
        seen = self._days_seen(reader, query, first - _DAYS_BEFORE, length)
        counts = [
            sa.func.count(sa.case((seen.c.days.bitwise_and(_window(days, place)) != 0, 1)))
            for place in range(min(length, _BLOCK_DAYS))
            for days in _WINDOWS
        ]
        labelled = (each.label(f"count_{n}") for n, each in enumerate(counts))
        by_block = sa.select(seen.c.block, *labelled).group_by(seen.c.block)
        blocks = {block: own for block, *own in sql.fetch(reader.connection, by_block)}

        def of_day(number: int) -> list[int]:
            block, place = divmod(number, _BLOCK_DAYS)
            start = place * len(_WINDOWS)
            return blocks.get(block, [0] * len(counts))[start : start + len(_WINDOWS)]

        return {date.fromordinal(first + n).isoformat(): of_day(n) for n in range(length)}

    def _days_seen(self, reader: Reader, query: Query, origin: int, length: int) -> sa.Subquery:
        """A row for each installation in each block of the range.

        Its `days` has a bit for each day on which the installation was seen, counted from
        `_DAYS_BEFORE` the block. Blocks therefore overlap, and a day can be in two.
        """
        earlier = replace(query, since=date.fromordinal(max(1, origin)).isoformat())
        facts = reader.facts(self.source, earlier, ["installation_id", "day"])
        since_origin = sa.type_coerce(day_number(facts.c.day), sa.Integer) - origin
        days_seen = sql.worked_out_once(
            reader.connection, sa.select(facts.c.installation_id, since_origin.label("n"))
        )
        installation, number = (numbered := days_seen.subquery()).c
        steps = (sa.select(sa.literal_column(n, sa.Integer).label("blocks")) for n in "01")
        back = sa.union_all(*steps).subquery()
        block = number // _BLOCK_DAYS - back.c.blocks
        place = number - block * _BLOCK_DAYS
        visits = (
            sa.select(installation, block.label("block"), place.label("place"))
            .join_from(numbered, back, block.between(0, (length - 1) // _BLOCK_DAYS))
            .where(place < _DAYS_BEFORE + _BLOCK_DAYS)
        )
        installation, block, place = visits.subquery().c
        bit = sa.cast(1, sa.BigInteger).bitwise_lshift(place)
        days = sa.cast(sa.func.sum(bit.distinct()), sa.BigInteger).label("days")
        known = sa.select(block, days).where(installation.is_not(None))
        return known.group_by(installation, block).subquery()


def _window(days: int, place: int) -> sql.Expression:
    """The bits of so many days, ending on this day of a block."""
    return sa.literal((2**days - 1) << (_DAYS_BEFORE + place + 1 - days), sa.BigInteger)
