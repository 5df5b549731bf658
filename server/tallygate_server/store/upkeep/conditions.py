"""Says which records are meant, in a form that suits whichever database is asked."""

from collections.abc import Callable, Sequence

import sqlalchemy as sa

from tallygate_server.store import sql

Rows = sa.ColumnElement[bool]
Condition = Callable[[sa.Connection], Rows]


def everything(connection: sa.Connection) -> Rows:
    return sa.true()


def id_at(connection: sa.Connection, column: sa.Column[str], member: str | None) -> sql.Expression:
    """The column, or that member of its JSON."""
    return sql.json_member(connection, column, member) if member else column


def holding(column: sa.Column[str], member: str | None, value: str) -> Condition:
    return lambda connection: id_at(connection, column, member) == value


def both(one: Condition, other: Condition) -> Condition:
    return lambda connection: sa.and_(one(connection), other(connection))


def any_of(choices: Sequence[Condition]) -> Condition:
    return lambda connection: sa.or_(sa.false(), *(each(connection) for each in choices))
