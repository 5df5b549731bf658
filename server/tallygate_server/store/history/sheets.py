"""The stored figures. A sheet has those of one report, in one grouping, for one period."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec
import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.history import contents
from tallygate_server.store.history.contents import Contents, Grouping
from tallygate_server.store.history.ledgers import Subject
from tallygate_server.store.history.spans import Span
from tallygate_server.store.tables import Row, history_totals

# The kind of sheet that holds a day's sums. A snapshot's kind is its period.
SUMS = "sums"
# Clients choose versions and names, and history is kept for good.
MOST_GROUPS = 2000

Key = tuple[str | None, ...]
Figures = dict[str, Any]
# None stands for a period that had more than `MOST_GROUPS`.
Sheet = dict[Key, Figures] | None


class Shelf(NamedTuple):
    """Where the sheets of one report in one grouping are."""

    subject: Subject
    contents: Contents
    grouping: Grouping

    def load(self, connection: sa.Connection, kind: str, span: Span) -> dict[str, Sheet]:
        """Those that begin in the span, by their first day."""
        day, totals = history_totals.c["day", "totals"]
        found = sa.select(day, totals).filter_by(**self.key(kind)).where(day.between(*span))
        return {day: self._decoded(text) for day, text in sql.fetch(connection, found)}

    def rows(self, kind: str, sheets: Mapping[str, Sheet]) -> list[Row]:
        own = self.key(kind)
        return [own | {"day": day, "totals": self._encoded(each)} for day, each in sheets.items()]

    def key(self, kind: str) -> dict[str, str]:
        own = {"report": self.contents.report.name, "dimensions": ",".join(self.grouping)}
        return self.subject.key | own | {"kind": kind}

    def _encoded(self, sheet: Sheet) -> str:
        if sheet is None or len(sheet) > MOST_GROUPS:
            return "null"
        groups = [dict(zip(self.grouping, key, strict=True)) | sheet[key] for key in sheet]
        return msgspec.json.encode(groups).decode()

    def _decoded(self, text: str) -> Sheet:
        if (groups := msgspec.json.decode(text)) is None:
            return None
        return {tuple(map(group.pop, self.grouping)): group for group in groups}


def save(connection: sa.Connection, rows: list[Row]) -> None:
    if rows:
        insert = sql.upsert(connection, history_totals)
        renewed = {"totals": insert.excluded.totals}
        connection.execute(
            insert.on_conflict_do_update(history_totals.primary_key, set_=renewed), rows
        )


def days(connection: sa.Connection, subject: Subject) -> list[str]:
    """The days for which history counts any record, in order."""
    if not (kept := contents.of_table(subject.table)):
        return []
    of_every_record = Shelf(subject, kept[0], kept[0].groupings[0])
    found = sa.select(history_totals.c.day).filter_by(**of_every_record.key(SUMS))
    return sorted(day for (day,) in sql.fetch(connection, found))


def delete_up_to(connection: sa.Connection, subject: Subject, day: str) -> None:
    own = sa.delete(history_totals).filter_by(**subject.key)
    connection.execute(own.where(history_totals.c.day <= day))
