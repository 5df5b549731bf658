"""Adds to the counts once, however often it has to be tried.

Rows have keys, so a commit whose answer was lost can simply be repeated. Counts would then be
doubled, so PostgreSQL is first asked what became of that commit.
"""

from collections.abc import Mapping

import sqlalchemy as sa

from tallygate_server.store import counts, sql
from tallygate_server.store.database import StoreUnavailable

# A promoted standby may never have heard of the transaction, and would take its id for an error.
_STATUS = sa.text("SELECT CASE WHEN :id < txid_current() THEN txid_status(:id) END")


class Addition:
    def __init__(self, pending: Mapping[counts.Key, int]) -> None:
        self._pending = pending
        self._transaction: int | None = None

    @property
    def is_in_doubt(self) -> bool:
        """After a failure: whether it may have taken effect, so that only `commit` can go on."""
        return self._transaction is not None

    def commit(self, connection: sa.Connection) -> None:
        with connection.begin():
            if self.is_in_doubt:
                status = connection.scalar(_STATUS, {"id": self._transaction})
                if status == "committed":
                    return
                if status == "in progress":
                    raise StoreUnavailable("an earlier commit of the counts has not ended")
            counts.add(connection, self._pending)
            if not sql.is_sqlite(connection):
                self._transaction = connection.scalar(sa.text("SELECT txid_current()"))
