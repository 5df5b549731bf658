"""Shards the record tables over a Citus cluster. The small tables stay on the coordinator."""

import sqlalchemy as sa

from tallygate_server.errors import OperatorError
from tallygate_server.store.database import Database


def require_cluster(database: Database) -> None:
    if database.file:
        raise OperatorError("distribute needs the --database-url of a Citus coordinator")
    with database.reading() as connection:
        if not _has_citus(connection):
            raise OperatorError(f"database {database} has no Citus: run CREATE EXTENSION citus")


def total_bytes(connection: sa.Connection, table: str) -> int:
    """The size of a PostgreSQL table and its indexes, with its shards if it has any."""
    is_sharded = _has_citus(connection) and _is_sharded(connection, table)
    size = sa.func.citus_total_relation_size if is_sharded else sa.func.pg_total_relation_size
    return int(connection.scalars(sa.select(size(sa.func.to_regclass(table)))).one())


def distribute(database: Database, table: sa.Table) -> bool:
    """Shard one table with its rows, in one transaction. False if it was sharded already."""
    names = {"table": table.name, "column": table.primary_key.columns[0].name}
    with database.writing(long_work=True) as connection, connection.begin():
        if _is_sharded(connection, table.name):
            return False
        connection.exec_driver_sql("SET LOCAL lock_timeout = '30s'")
        connection.execute(sa.text("SELECT create_distributed_table(:table, :column)"), names)
        # Citus leaves the old rows on the coordinator, out of reach of retention and erasure.
        connection.execute(
            sa.text("SELECT truncate_local_data_after_distributing_table(:table)"), names
        )
    return True


def _has_citus(connection: sa.Connection) -> bool:
    return bool(connection.scalar(sa.text("SELECT 1 FROM pg_extension WHERE extname = 'citus'")))


def _is_sharded(connection: sa.Connection, table: str) -> bool:
    listed = sa.text(
        "SELECT 1 FROM pg_dist_partition"
        " WHERE logicalrelid = CAST(:table AS regclass) AND partmethod = 'h'"
    )
    return bool(connection.scalar(listed, {"table": table}))
