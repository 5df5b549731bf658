"""Copies one database into another. Rows go in by their keys, so a copy can be run again."""

from collections.abc import Callable, Iterator, Sequence

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from tallygate_server.store import paging, tables
from tallygate_server.store.database import Database
from tallygate_server.store.history.ledgers import Ledger
from tallygate_server.store.writing import bulk

# Records never change, but these columns may have since an earlier copy.
_RENEWALS: dict[sa.Table, tuple[Sequence[str], Callable[..., object]]] = {
    tables.tokens: (["revoked_at"], sa.func.coalesce),
    tables.operator_config: (["value"], sa.func.coalesce),
    tables.ingest_counts: (["count"], sa.func.greatest),
    tables.history_totals: (["totals"], sa.func.coalesce),
    tables.history_ledgers: (Ledger._fields, sa.func.coalesce),
}
# Rollups are left out: the target builds its own.
COPIED_TABLES = (*tables.RECORD_TABLES, tables.erasures, tables.alert_ledgers, *_RENEWALS)


def count_rows(database: Database, table: sa.Table) -> int:
    with database.reading() as connection:
        return connection.scalars(sa.select(sa.func.count()).select_from(table)).one()


def copy_table(source: Database, target: Database, table: sa.Table) -> Iterator[int]:
    """Yield the number of rows in each page, once the target has committed it."""
    for page in _pages(source, table):
        with target.writing(long_work=True) as connection, connection.begin():
            if table in _RENEWALS:
                _renew(connection, table, page)
            elif table in tables.RECORD_TABLES:
                bulk.insert_new(connection, table, page)
            else:
                connection.execute(postgresql.insert(table).on_conflict_do_nothing(), page)
        yield len(page)


def _renew(connection: sa.Connection, table: sa.Table, rows: list[tables.Row]) -> None:
    insert, (names, merge) = postgresql.insert(table), _RENEWALS[table]
    renewed = {name: merge(insert.excluded[name], table.c[name]) for name in names}
    connection.execute(insert.on_conflict_do_update(table.primary_key, set_=renewed), rows)


def _pages(source: Database, table: sa.Table) -> Iterator[list[tables.Row]]:
    with source.reading() as connection:
        if table in tables.RECORD_TABLES:
            page: list[tables.Row] = []
            while page := paging.next_page(connection, table, page):
                yield page
        else:
            for rows in connection.execute(sa.select(table)).mappings().partitions(1000):
                yield [{str(name): value for name, value in row.items()} for row in rows]
