"""Adds history's totals to what a report counts from the records that history does not have."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import sqlalchemy as sa

from tallygate_server.store.history import spans
from tallygate_server.store.history.contents import RECORDS
from tallygate_server.store.history.ledgers import Ledger
from tallygate_server.store.history.sheets import SUMS, Figures, Key, Sheet, Shelf
from tallygate_server.store.history.spans import Span
from tallygate_server.store.reports.engine.query import PERIODS, Filter, Group, Query, Share

# A snapshot cannot take in late records. It stands while they are at most one in this many,
# or a single client with a wrong clock would blank months of history.
_RECORDS_PER_LATE_ONE = 100

_Rows = dict[Key, Figures]


def span_of(query: Query, key: Key) -> Span:
    """The days that a row is about."""
    span = Span(query.since, query.until)
    for name, value in zip(query.by, key, strict=True):
        if name in PERIODS and value:
            span = span.within(spans.named(name, value))
    return span


class Merger:
    def __init__(
        self, connection: sa.Connection, shelf: Shelf, query: Query, ledger: Ledger
    ) -> None:
        self._connection = connection
        self._shelf = shelf
        self._query = query
        self._ledger = ledger
        self._closed = Span(query.since, min(query.until, ledger.closed_to))
        # What `groups` has met, for the notes.
        self.days_with_too_many_groups: list[str] = []
        self.leaves_out_late_records = False

    def groups(self) -> list[Group]:
        rows, snapshots = self._from_records(), self._snapshots()
        for key, sums in self._sums().items():
            rows[key] = self._added_up(sums, rows.get(key, {}))
            if (snapshot := snapshots.get(key)) and self._holds(snapshot, rows[key]):
                rows[key] = snapshot | rows[key]
        rests = self._take_out_the_rest(rows)
        shown = self._shelf.contents.report.figure_names(self._query)
        return [
            Group(key, [figures.get(name) for name in shown], is_rest=own is rests)
            for own in (rows, rests)
            for key, figures in own.items()
        ]

    def _from_records(self) -> _Rows:
        report = self._shelf.contents.report_with_every_sum
        query = replace(self._query, limit=0, outside=self._ledger.mark)
        names, groups = report.figure_names(query), report.run(self._connection, query)
        return {group.key: dict(zip(names, group.figures, strict=True)) for group in groups}

    def _sums(self) -> dict[Key, Figures]:
        found: defaultdict[Key, Counter[str]] = defaultdict(Counter)
        for day, sheet in self._shelf.load(self._connection, SUMS, self._closed).items():
            if sheet is None:
                self.days_with_too_many_groups.append(day)
            for key, figures in self._matching(day, sheet):
                found[key].update(figures)
        return dict(found)

    def _snapshots(self) -> _Rows:
        """Of the rows that are one group in one whole period. Two would have to be added up."""
        found: _Rows = {}
        for period in self._periods_of_rows() if self._shelf.contents.snapshot_figures else ():
            for day, sheet in self._shelf.load(self._connection, period, self._closed).items():
                whole = spans.around(period, day)
                if self._query.until_time and whole.last == self._query.until:
                    continue
                for key, figures in self._matching(day, sheet):
                    if span_of(self._query, key) == whole:
                        found[key] = {} if key in found else figures
        return found

    def _periods_of_rows(self) -> tuple[str, ...]:
        """The range can cut a week down to a day, but nothing makes a day longer."""
        return ("day",) if "day" in self._query.by else spans.PERIODS

    def _holds(self, snapshot: Figures, sums: Figures) -> bool:
        late = abs(sums[RECORDS.name] - snapshot[RECORDS.name])
        holds: bool = late * _RECORDS_PER_LATE_ONE <= snapshot[RECORDS.name]
        self.leaves_out_late_records |= holds and late > 0
        return holds

    def _matching(self, day: str, sheet: Sheet) -> Iterator[tuple[Key, Figures]]:
        """The sheet's groups that pass the filters, each with the key of its row."""
        by, filters = self._query.by, self._query.filters
        shared: dict[str, str | None] = {"app": self._shelf.subject.app}
        shared |= {period: spans.name_of(period, day) for period in spans.PERIODS if period in by}
        for key, figures in (sheet or {}).items():
            values = shared | dict(zip(self._shelf.grouping, key, strict=True))
            if all(_passes(each, values[each.field]) for each in filters):
                yield tuple(values[name] for name in by), figures

    def _added_up(self, *parts: Figures) -> Figures:
        """The sums and their shares. No other figure can be told from the parts'."""
        kept = self._shelf.contents
        names = [figure.name for figure in kept.sum_figures]
        sums: Figures = {name: sum(part.get(name, 0) for part in parts) for name in names}
        for name, (some, every) in kept.shares.items():
            sums[name] = Share(sums[some] / sums[every]) if sums[every] else None
        return sums

    def _take_out_the_rest(self, rows: _Rows) -> _Rows:
        """Fold the groups beyond the limit, those with the fewest records, as reports do."""
        by, apart = self._query.by, (*PERIODS, *self._shelf.contents.report.always_by)
        if not self._query.limit:
            return {}

        def group_of(key: Key) -> Key:
            return tuple(value for name, value in zip(by, key, strict=True) if name not in apart)

        def rest_of(key: Key) -> Key:
            return tuple(v if name in apart else None for name, v in zip(by, key, strict=True))

        sizes = Counter[Key]()
        for key, figures in rows.items():
            sizes[group_of(key)] += figures[RECORDS.name]
        ranked = sorted(sizes, key=lambda own: (-sizes[own], [value or "" for value in own]))
        folded, rests = set(ranked[self._query.limit :]), defaultdict(list)
        for key in [key for key in rows if group_of(key) in folded]:
            rests[rest_of(key)].append(rows.pop(key))
        return {key: self._added_up(*parts) for key, parts in rests.items()}


def _passes(wish: Filter, value: str | None) -> bool:
    """As the databases test a record."""
    text = (value or "").encode().lower()  # as bytes, to lower only ASCII
    has_part = any(part.encode().lower() in text for part in wish.containing)
    is_wanted = value in wish.equal or (value is not None and has_part)
    return (is_wanted or not (wish.equal or wish.containing)) and value not in wish.unequal
