"""Brings history up to date before retention deletes anything, and deletes history in its turn.

Any number of cores may do so at once, and any may die. Totals are stored in one transaction with
their ledger, and only if it is still the ledger that they were counted from.
"""

from typing import NamedTuple

import sqlalchemy as sa

from tallygate_server.store import apps, config, tables
from tallygate_server.store.database import Database
from tallygate_server.store.history import closing, ledgers, sheets
from tallygate_server.store.history.ledgers import Ledger, Subject
from tallygate_server.store.history.spans import EVER, moved
from tallygate_server.store.upkeep import finding
from tallygate_server.store.writing.writer import Writer


class Times(NamedTuple):
    today: str
    # Retention is about to delete the records that were received before this.
    cutoff: str
    # No record that was received before this is still on its way to the database.
    settled: str


class _Due(NamedTuple):
    """The latest day and the latest receipt among the records that are about to be deleted."""

    day: str
    received_at: str


async def keep(database: Database, writer: Writer, table: sa.Table, times: Times) -> None:
    """Afterwards history counts every record of the table that is about to be deleted."""
    known = await database.look_up(ledgers.of_table, table)
    if not known and "app" not in table.c:  # the first release had no apps
        lost = await database.scan(_last_day_lost_before_history, table, times.cutoff)
        first = Ledger(closed_to=lost, purged_to=lost, unknown_to=lost)
        await writer.transact(ledgers.begin, Subject(table), first)
    due = await database.scan(_due, table, times.cutoff)
    for subject in {**known, **due}:
        old = known.get(subject) or await database.look_up(ledgers.load, subject)
        while (new := _moved_on(old, table, due.get(subject), times)) != old:
            rows = await database.scan(closing.count, subject, old, new)
            if not await writer.transact(_store, subject, old, new, rows):
                break
            old = await database.look_up(ledgers.load, subject)


async def expire(database: Database, writer: Writer, table: sa.Table, first_kept: str) -> None:
    """Delete the history of the days before this one."""
    for subject, old in (await database.look_up(ledgers.of_table, table)).items():
        days = await database.look_up(sheets.days, subject)
        if expired := [day for day in days if day < first_kept and day <= old.purged_to]:
            new = old._replace(unknown_to=max(old.unknown_to, *expired))
            await writer.transact(_expire, subject, old, new)


def forget_app(connection: sa.Connection, table: sa.Table, app: apps.App) -> None:
    """Delete a deleted app's history, unless another core has done so and freed the name."""
    if apps.among(config.load(connection))[app.name].has_records_to_delete:
        subject = Subject(table, app.name)
        ledgers.delete(connection, subject)
        sheets.delete_up_to(connection, subject, EVER.last)


def _moved_on(old: Ledger, table: sa.Table, due: _Due | None, times: Times) -> Ledger:
    new = old
    if due:
        last_day = due.day
        if table is tables.install_beacons and moved(last_day, 1) < times.today:
            # The rest of an install that ran past midnight would pass for one of the next day.
            last_day = moved(last_day, 1)
        if last_day > old.closed_to or due.received_at >= old.counted_before:
            # It runs ahead of the cutoff, so that it has to move only once a day.
            ahead = min(f"{moved(due.received_at[:10], 2)}T00:00:00.000000Z", times.settled)
            new = old._replace(
                closed_to=max(old.closed_to, last_day),
                counted_before=max(old.counted_before, ahead),
            )
    return new._replace(purged_to=max(old.purged_to, min(new.closed_to, times.cutoff[:10])))


def _store(
    connection: sa.Connection, subject: Subject, old: Ledger, new: Ledger, rows: list[tables.Row]
) -> bool:
    """False if the app has been deleted, and its history must not come back."""
    last_counted = {"app": subject.app, "received_at": new.counted_before}
    if subject.app and apps.deleted_since(connection, [last_counted]):
        return False
    if ledgers.swap(connection, subject, old, new):
        sheets.save(connection, rows)
    return True


def _expire(connection: sa.Connection, subject: Subject, old: Ledger, new: Ledger) -> None:
    if ledgers.swap(connection, subject, old, new):
        sheets.delete_up_to(connection, subject, new.unknown_to)


def _due(connection: sa.Connection, table: sa.Table, cutoff: str) -> dict[Subject, _Due]:
    app = [table.c.app] if "app" in table.c else []
    latest = sa.select(sa.func.max(table.c.day), sa.func.max(table.c.received_at), *app)
    latest = latest.where(table.c.received_at < cutoff).group_by(*app).having(sa.func.count() > 0)
    found: dict[Subject, _Due] = {}
    for days in finding.stretches(connection, table):  # oldest first
        for day, at, *name in connection.execute(latest.where(days)):
            subject = Subject(table, *name)
            earlier = found.get(subject, _Due(day, at))
            found[subject] = _Due(day, max(at, earlier.received_at))
    return found


def _last_day_lost_before_history(connection: sa.Connection, table: sa.Table, cutoff: str) -> str:
    """The first release left no word of its purges. Empty if it cannot have made any.

    It may have if the database, which is as old as its first token, is older than both the
    retention and the records that remain.
    """
    edge = min(cutoff, finding.earliest_receipt(connection, table) or cutoff)
    created = connection.scalar(sa.select(sa.func.min(tables.tokens.c.created_at)))
    return edge[:10] if created and created < edge else ""
