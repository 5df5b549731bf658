"""Copies one database into another. Rows go in by their keys, so a copy can be run again."""

from collections.abc import Iterator

import sqlalchemy as sa

from tallygate_server.store import bulk, pages, tables
from tallygate_server.store.database import Database

# Days and summaries are left out: the target makes its own as the events arrive.
COPIED_TABLES = (*tables.RECORD_TABLES, tables.tokens, tables.operator_config, tables.ingest_counts)


def count_rows(database: Database, table: sa.Table) -> int:
    with database.reading() as connection:
        return connection.scalars(sa.select(sa.func.count()).select_from(table)).one()


def copy_table(source: Database, target: Database, table: sa.Table) -> Iterator[int]:
    """Yield the number of rows in each page, once the target has committed it."""
    for page in _pages(source, table):
        with target.writing() as connection, connection.begin():
            bulk.insert_new(connection, table, page)
        yield len(page)


def _pages(source: Database, table: sa.Table) -> Iterator[list[tables.Row]]:
    with source.reading() as connection:
        if table in tables.RECORD_TABLES:
            page: list[tables.Row] = []
            while page := pages.next_page(connection, table, page):
                yield page
        else:
            for rows in connection.execute(sa.select(table)).mappings().partitions(1000):
                yield [{str(name): value for name, value in row.items()} for row in rows]
