"""How far history reaches, for one table's records or for one app's."""

from typing import NamedTuple

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports.engine.query import Mark
from tallygate_server.store.tables import history_ledgers


class Subject(NamedTuple):
    table: sa.Table
    app: str = ""

    @property
    def key(self) -> dict[str, str]:
        return {"table_name": self.table.name, "app": self.app}

    @property
    def records(self) -> sa.ColumnElement[bool]:
        return self.table.c.app == self.app if self.app else sa.true()


class Ledger(NamedTuple):
    """Each field is empty until it has a meaning, and then only grows."""

    closed_to: str = ""
    counted_before: str = ""
    # The last closed day that retention's cutoff has reached. A closed day after it has lost only
    # records that a fast clock dated ahead, so reports can still count it from its records.
    purged_to: str = ""
    # Nothing is known up to this day: it was purged before there was history, or has expired.
    unknown_to: str = ""

    @property
    def mark(self) -> Mark | None:
        return Mark(self.closed_to, self.counted_before) if self.counted_before else None


def of_table(connection: sa.Connection, table: sa.Table) -> dict[Subject, Ledger]:
    columns = history_ledgers.c["app", *Ledger._fields]
    found = sql.fetch(connection, sa.select(*columns).filter_by(table_name=table.name))
    return {Subject(table, app): Ledger(*fields) for app, *fields in found}


def load(connection: sa.Connection, subject: Subject) -> Ledger:
    found = sa.select(*history_ledgers.c[Ledger._fields]).filter_by(**subject.key)
    return Ledger(*connection.execute(found).first() or ())


def begin(connection: sa.Connection, subject: Subject, first: Ledger) -> None:
    """Store a ledger, unless the subject has one."""
    insert = sql.upsert(connection, history_ledgers).on_conflict_do_nothing()
    connection.execute(insert, subject.key | first._asdict())


def swap(connection: sa.Connection, subject: Subject, old: Ledger, new: Ledger) -> bool:
    """False if another core has changed the ledger. If not, none can until the commit."""
    begin(connection, subject, Ledger())
    unchanged = sa.update(history_ledgers).filter_by(**subject.key, **old._asdict())
    return connection.execute(unchanged.values(new._asdict())).rowcount == 1


def delete(connection: sa.Connection, subject: Subject) -> None:
    connection.execute(sa.delete(history_ledgers).filter_by(**subject.key))
