"""Finds out whether the database takes writes, without storing a record."""

import secrets

import sqlalchemy as sa

from tallygate_server.store import config
from tallygate_server.store.tables import RECORD_TABLES, Row, Table
from tallygate_server.store.writing import bulk


def try_writing(connection: sa.Connection, failed: tuple[Table, Row] | None) -> None:
    """Inserting no rows meets locks, missing grants and a read-only server, and syncs nothing.

    A full disk or a damaged index shows only with real bytes. So after a failure, a row that
    failed is inserted and taken back, and a small change is committed.
    """
    for table in RECORD_TABLES:
        bulk.insert_new(connection, table, [])
    if failed:
        with connection.begin_nested() as attempt:
            bulk.insert_new(connection, failed[0], [failed[1]])
            attempt.rollback()
        config.update(connection, {"gateway.probe": secrets.token_hex(4)})
