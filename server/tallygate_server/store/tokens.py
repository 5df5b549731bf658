"""Tokens, sign-in codes and sessions, known only by the hash of their secret."""

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.tables import Row, row_keys, tokens

_MOST_IN_MEMORY = 1000


def add(connection: sa.Connection, token: Row) -> None:
    connection.execute(sql.upsert(connection, tokens).on_conflict_do_nothing(), token)


def find(connection: sa.Connection, secret_hash: str) -> Row | None:
    found = connection.execute(sa.select(tokens).filter_by(secret_hash=secret_hash)).first()
    return found._asdict() if found else None


def most_needed(connection: sa.Connection) -> list[Row]:
    """Live tokens before revoked ones, those that never expire before sessions, and the newest."""
    order = (tokens.c.revoked_at.is_not(None), tokens.c.expires_at.is_not(None))
    listed = sa.select(tokens).order_by(*order, tokens.c.created_at.desc()).limit(_MOST_IN_MEMORY)
    names = row_keys(tokens)
    return [dict(zip(names, row, strict=True)) for row in connection.execute(listed)]


def of_kind(connection: sa.Connection, kind: str) -> list[Row]:
    listed = sa.select(tokens).filter_by(kind=kind).order_by(tokens.c.created_at)
    return [row._asdict() for row in connection.execute(listed)]


def revoke(connection: sa.Connection, token_id: str, now: str) -> None:
    family = sa.or_(tokens.c.id == token_id, tokens.c.parent_id == token_id)
    live = tokens.c.revoked_at.is_(None)
    connection.execute(sa.update(tokens).where(family, live).values(revoked_at=now))


def delete_expired(connection: sa.Connection, now: str) -> None:
    connection.execute(sa.delete(tokens).where(tokens.c.expires_at < now))
