"""The stored memory of erasures. It holds keyed hashes, and never an id."""

import secrets
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import sqlalchemy as sa

from tallygate_server.store import config, sql
from tallygate_server.store.tables import Row, erasures
from tallygate_server.store.upkeep.conditions import Condition, Rows
from tallygate_server.store.upkeep.deletion import Witness

# A value in the operator's config that changes with this table, so that no core need poll it.
REVISION = "erasures.revision"
# The time at which an erasure last finished deleting, also in the operator's config.
FINISHED_AT = "erasures.finished_at"
# A day inside the years 1 to 9999, so that no session's time zone takes them out of that range.
EARLIEST = "0001-01-02T00:00:00.000000Z"
LATEST = "9999-12-30T00:00:00.000000Z"


class Erasure(NamedTuple):
    """A row of `tables.erasures`."""

    subject: str
    id_hash: str
    first_at: str
    last_at: str
    erased_at: str

    def spans(self, moment: str) -> bool:
        return self.first_at <= within_range(moment) <= self.last_at

    def covering(self, column: sa.Column[str]) -> Condition:
        """`spans`, for stored records."""
        is_not_before = sa.true() if self.first_at == EARLIEST else column >= self.first_at
        is_not_after = sa.true() if self.last_at == LATEST else column <= self.last_at
        return lambda _: sa.and_(is_not_before, is_not_after)

    def takes(self, dated_at: str, received_at: str) -> bool:
        """Of a record with the erased id. What came before the erasure goes whatever its date."""
        return received_at <= self.erased_at or self.spans(dated_at)

    def taking(self, dated_by: sa.Column[str]) -> Condition:
        """`takes`, for stored records."""
        came_before = dated_by.table.c.received_at <= self.erased_at
        return lambda connection: sa.or_(came_before, self.covering(dated_by)(connection))


def within_range(moment: str) -> str:
    return min(max(moment, EARLIEST), LATEST)


def load(connection: sa.Connection) -> list[Erasure]:
    return [Erasure._make(row) for row in connection.execute(sa.select(erasures))]


def add(connection: sa.Connection, new: Collection[Erasure]) -> None:
    if new:
        insert = sql.upsert(connection, erasures).on_conflict_do_nothing()
        connection.execute(insert, [erasure._asdict() for erasure in sorted(new)])
        _announce(connection)


def note_finished(connection: sa.Connection, now: str) -> None:
    config.update(connection, {FINISHED_AT: now})


def witness(
    dated_by: sa.Column[str],
    after: str,
    undated_after: str,
    erasures_for: Callable[[list[Row]], set[Erasure]],
) -> Witness:
    """Store, along with each deletion, the erasures for the records dated after a time.

    A record without a time of its own is dated by its receipt, and `undated_after` applies to it.
    """
    table = dated_by.table
    is_undated = sa.and_(dated_by == table.c.received_at, dated_by > undated_after)
    columns = dict.fromkeys((*table.primary_key, dated_by, table.c.received_at))

    def add_for(connection: sa.Connection, doomed: Rows) -> None:
        wanted = sa.select(*columns).where(doomed, sa.or_(dated_by > after, is_undated))
        add(connection, erasures_for([row._asdict() for row in connection.execute(wanted)]))

    return add_for


def expire(connection: sa.Connection, cutoffs: Mapping[str, str]) -> None:
    """Forget the erasures of each subject that were made before its cutoff."""
    expired = (
        sa.and_(erasures.c.subject == subject, erasures.c.erased_at < cutoff)
        for subject, cutoff in cutoffs.items()
    )
    if connection.execute(sa.delete(erasures).where(sa.or_(sa.false(), *expired))).rowcount:
        _announce(connection)


def _announce(connection: sa.Connection) -> None:
    config.update(connection, {REVISION: secrets.token_hex(8)})
