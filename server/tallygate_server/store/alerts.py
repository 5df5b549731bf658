"""The alerts that all cores share: one JSON document, which core/alerts/ledger.py defines."""

from collections.abc import Callable
from typing import TypeVar

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.tables import alert_ledgers

T = TypeVar("T")

_EMPTY = {"name": "shared", "ledger": "{}"}
_LEDGER = sa.select(alert_ledgers.c.ledger).filter_by(name=_EMPTY["name"])


def load(connection: sa.Connection) -> str:
    return connection.scalar(_LEDGER) or _EMPTY["ledger"]


def change(connection: sa.Connection, rewrite: Callable[[str], tuple[str, T]]) -> T:
    """Other cores wait for the row's lock, and then see what this one wrote."""
    connection.execute(sql.upsert(connection, alert_ledgers).on_conflict_do_nothing(), _EMPTY)
    text, answer = rewrite(connection.scalars(_LEDGER.with_for_update()).one())
    connection.execute(sa.update(alert_ledgers).filter_by(name=_EMPTY["name"]).values(ledger=text))
    return answer
