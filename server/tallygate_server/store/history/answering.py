"""Runs a report over any range, and leaves empty what neither records nor history can tell."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import sqlalchemy as sa

from tallygate_server.store.history import ledgers, sheets, spans
from tallygate_server.store.history.contents import CONTENTS
from tallygate_server.store.history.ledgers import Ledger, Subject
from tallygate_server.store.history.merging import Merger, span_of
from tallygate_server.store.history.sheets import MOST_GROUPS, Shelf
from tallygate_server.store.history.spans import PERIODS, Span, moved
from tallygate_server.store.reports.engine.query import Group, Query
from tallygate_server.store.reports.engine.report import Report


@dataclass
class Answer:
    groups: list[Group]
    notes: list[str] = field(default_factory=list)
    # From this day on, an absent row means that there were no records. Empty if it always does.
    known_since: str = ""


def run(connection: sa.Connection, report: Report, query: Query) -> Answer:
    query = report.in_usual_names(query)
    apps = {app or "" for each in query.filters if each.field == "app" for app in each.equal}
    subjects = [Subject(report.source.table, app) for app in apps or [""]]
    found = [ledgers.load(connection, subject) for subject in subjects]
    while True:  # once more if a day was closed meanwhile
        furthest = Ledger(*map(max, zip(*found, strict=True)))
        answer = _answer(connection, report, query, subjects, furthest)
        before, found = found, [ledgers.load(connection, subject) for subject in subjects]
        if found == before:
            return answer


def _answer(
    connection: sa.Connection, report: Report, query: Query, subjects: list[Subject], ledger: Ledger
) -> Answer:
    if query.since > ledger.purged_to:
        answer = Answer(report.run(connection, query))
    elif shelf := _shelf_for(report, query, subjects, ledger):
        answer = _with_history(connection, shelf, query, ledger)
    else:
        answer = _without_history(connection, report, query, subjects, ledger)
    _blank_looking_back(answer, report, query, ledger)
    return answer


def _shelf_for(
    report: Report, query: Query, subjects: list[Subject], ledger: Ledger
) -> Shelf | None:
    """None if history cannot answer this question."""
    searches_apps = any(each.field == "app" and each.containing for each in query.filters)
    cuts_a_closed_day = query.until_time and query.until <= ledger.closed_to
    if report not in CONTENTS or len(subjects) > 1 or searches_apps or cuts_a_closed_day:
        return None
    fields = {*query.by, *(each.field for each in query.filters)} - {*PERIODS, "app"}
    grouping = CONTENTS[report].grouping_with(fields)
    return None if grouping is None else Shelf(subjects[0], CONTENTS[report], grouping)


def _with_history(connection: sa.Connection, shelf: Shelf, query: Query, ledger: Ledger) -> Answer:
    merger = Merger(connection, shelf, query, ledger)
    answer = Answer(merger.groups())
    note = f"Figures up to {min(query.until, ledger.closed_to)} come from history."
    if any(cell is None for group in answer.groups for cell in group.figures):
        note += (
            " It has sums for any range, but distinct counts and durations only for one group in"
            " one day, whole week or whole month, and only if few of its records came late. The"
            " cells that it cannot fill are empty."
        )
    answer.notes.append(note)
    if merger.leaves_out_late_records:
        answer.notes.append(
            "Some records came after their period went into history. They are at most 1% of a"
            " row's, and only its sums count them."
        )
    if query.since <= ledger.unknown_to:
        answer.known_since = moved(ledger.unknown_to, 1)
        _blank(answer, query, lambda span: span.first <= ledger.unknown_to)
        answer.notes.append(
            f"History begins on {answer.known_since}. Figures that reach earlier days are empty."
        )
    if crowded := merger.days_with_too_many_groups:
        answer.known_since = max(answer.known_since, moved(max(crowded), 1))
        _blank(answer, query, lambda span: any(map(span.has, crowded)))
        answer.notes.append(
            f"History does not keep a day that has over {MOST_GROUPS:,} values of"
            f" {' and '.join(shelf.grouping)}, as {max(crowded)} did. Figures that reach such a"
            " day are empty."
        )
    return answer


def _without_history(
    connection: sa.Connection, report: Report, query: Query, subjects: list[Subject], ledger: Ledger
) -> Answer:
    answer = Answer(report.run(connection, query), known_since=moved(ledger.purged_to, 1))
    gone = f"Retention has deleted records up to {ledger.purged_to}"
    if report.is_about_what_is_kept:
        answer.notes.append(f"{gone}. This report covers only the records that remain.")
        return answer
    if set(query.by).issubset(PERIODS):  # in a plain series, no row would mean a quiet period
        missing = set(_periods_in_history(connection, query, subjects, ledger))
        missing -= {group.key for group in answer.groups}
        answer.groups += [Group(key, [None] * len(report.figure_names(query))) for key in missing]
    _blank(answer, query, lambda span: span.first <= ledger.purged_to)
    answer.notes.append(
        f"{gone}, and {_what_is_kept(report)}. Figures that reach those days are empty; a range"
        f" since {answer.known_since} has them all."
    )
    return answer


def _periods_in_history(
    connection: sa.Connection, query: Query, subjects: list[Subject], ledger: Ledger
) -> Iterator[tuple[str | None, ...]]:
    purged = Span(query.since, min(query.until, ledger.purged_to))
    for subject in subjects:
        for day in filter(purged.has, sheets.days(connection, subject)):
            yield tuple(spans.name_of(period, day) for period in query.by)


def _what_is_kept(report: Report) -> str:
    if report not in CONTENTS:
        return "history does not have this report"
    *most, last = (names.replace(",", " with ") for names in CONTENTS[report].by)
    return f"history has this report only for whole days, alone or by {', '.join(most)} or {last}"


def _blank(answer: Answer, query: Query, is_unknown: Callable[[Span], bool]) -> None:
    for at, group in enumerate(answer.groups):
        if is_unknown(span_of(query, group.key)):
            answer.groups[at] = group._replace(figures=[None] * len(group.figures))


def _blank_looking_back(answer: Answer, report: Report, query: Query, ledger: Ledger) -> None:
    """A trailing count also needs the records of some days before its row."""
    for name, days in report.days_looked_back.items() if ledger.closed_to else ():
        place, last_unknown = report.figure_names(query).index(name), moved(ledger.closed_to, days)
        blanked = False
        for at, group in enumerate(answer.groups):
            if group.figures[place] is not None and span_of(query, group.key).first <= last_unknown:
                figures = [*group.figures[:place], None, *group.figures[place + 1 :]]
                answer.groups[at], blanked = group._replace(figures=figures), True
        if blanked:
            answer.notes.append(
                f"{name} is empty up to {last_unknown}, since it needs records that are deleted."
            )
