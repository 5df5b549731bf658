"""Shards the record tables over a Citus cluster. The small tables stay on the coordinator."""

import sqlalchemy as sa

from tallygate_server.errors import OperatorError
from tallygate_server.store.database import Database


def require_cluster(database: Database) -> None:
    if database.file:
        raise OperatorError("distribute needs the --database-url of a Citus coordinator")
    with database.reading() as connection:
        if not connection.scalar(sa.text("SELECT 1 FROM pg_extension WHERE extname = 'citus'")):
            raise OperatorError(f"database {database} has no Citus: run CREATE EXTENSION citus")


def distribute(database: Database, table: sa.Table) -> bool:
    """Shard one table with its rows, in one transaction. False if it was sharded already."""
    names = {"table": table.name, "column": table.primary_key.columns[0].name}
    with database.writing(long_work=True) as connection, connection.begin():
        if connection.scalar(
            sa.text(
                "SELECT 1 FROM pg_dist_partition"
                " WHERE logicalrelid = CAST(:table AS regclass) AND partmethod = 'h'"
            ),
            names,
        ):
            return False
        connection.exec_driver_sql("SET LOCAL lock_timeout = '30s'")
        connection.execute(sa.text("SELECT create_distributed_table(:table, :column)"), names)
        # Citus leaves the old rows on the coordinator, out of reach of retention and erasure.
        connection.execute(
            sa.text("SELECT truncate_local_data_after_distributing_table(:table)"), names
        )
    return True
