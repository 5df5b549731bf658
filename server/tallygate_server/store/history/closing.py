"""Counts what history gains when its ledger moves on. It only reads."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import sqlalchemy as sa

from tallygate_server.store.history import contents, spans
from tallygate_server.store.history.contents import RECORDS
from tallygate_server.store.history.ledgers import Ledger, Subject
from tallygate_server.store.history.sheets import SUMS, Figures, Key, Sheet, Shelf
from tallygate_server.store.history.spans import EVER, PERIODS, Span
from tallygate_server.store.reports.engine import counting, facts
from tallygate_server.store.reports.engine.figures import Figure
from tallygate_server.store.reports.engine.query import Filter, Query, TooManyRows
from tallygate_server.store.reports.engine.receipts import ByReceipt
from tallygate_server.store.tables import Row


def count(connection: sa.Connection, subject: Subject, old: Ledger, new: Ledger) -> list[Row]:
    """The rows of `history_totals` that are new or have changed."""
    rows: list[Row] = []
    for kept in contents.of_table(subject.table) if new.mark != old.mark else ():
        filters = (*kept.report.only, *([Filter("app", (subject.app,))] if subject.app else []))
        for grouping in kept.groupings:
            shelf = Shelf(subject, kept, grouping)
            rows += _sums(connection, shelf, filters, old, new)
            for period in PERIODS if kept.snapshot_figures else ():
                rows += _snapshots(connection, shelf, filters, period, old, new)
    return rows


def _sums(
    connection: sa.Connection, shelf: Shelf, filters: tuple[Filter, ...], old: Ledger, new: Ledger
) -> list[Row]:
    query = Query(EVER.first, new.closed_to, ("day", *shelf.grouping), filters)
    query = replace(query, outside=old.mark, received_before=new.counted_before)
    gained = dict(_sheets(connection, shelf, query, shelf.contents.sum_figures))
    if late := [day for day in gained if day <= old.closed_to]:
        stored = shelf.load(connection, SUMS, Span(min(late), max(late)))
        gained |= {day: _added(stored.get(day, {}), gained[day]) for day in late}
    return shelf.rows(SUMS, gained)


def _added(sheet: Sheet, more: Sheet) -> Sheet:
    if sheet is None or more is None:
        return None
    for key, figures in more.items():
        before = sheet.get(key, {})
        sheet[key] = {name: before.get(name, 0) + number for name, number in figures.items()}
    return sheet


def _snapshots(
    connection: sa.Connection,
    shelf: Shelf,
    filters: tuple[Filter, ...],
    period: str,
    old: Ledger,
    new: Ledger,
) -> list[Row]:
    """Of the periods whose first day is closed now, and which have therefore lost nothing yet."""
    first = spans.after(period, old.closed_to) if old.closed_to else EVER.first
    if first > new.closed_to:
        return []
    query = Query(
        first, spans.around(period, new.closed_to).last, (period, *shelf.grouping), filters
    )
    figures = (*shelf.contents.snapshot_figures, RECORDS)
    return shelf.rows(period, dict(_sheets(connection, shelf, query, figures)))


def _sheets(
    connection: sa.Connection, shelf: Shelf, query: Query, figures: Sequence[Figure]
) -> Iterator[tuple[str, Sheet]]:
    """By the first day of each period. One statement counts them all, unless that is too much."""
    period, source = query.by[0], shelf.contents.report.source
    try:
        groups = facts.read(
            connection, lambda reader: counting.count(ByReceipt(reader), source, query, figures)
        )
    except TooManyRows:
        middle = spans.around(period, Span(query.since, query.until).middle)
        if middle == (query.since, query.until):
            yield middle.first, None
            return
        cut = spans.after(period, middle.first) if middle.first == query.since else middle.first
        for half in (replace(query, until=spans.moved(cut, -1)), replace(query, since=cut)):
            yield from _sheets(connection, shelf, half, figures)
        return
    names = [figure.name for figure in figures]
    found: defaultdict[str, dict[Key, Figures]] = defaultdict(dict)
    for group in groups:
        first_day = spans.named(period, str(group.key[0])).first
        found[first_day][group.key[1:]] = dict(zip(names, group.figures, strict=True))
    yield from found.items()
