"""Makes a database take no writes, as a DBA's long transaction would."""

from contextlib import contextmanager

from tallygate_server.store.tables import RECORD_TABLES
from tests.harness import databases


@contextmanager
def locked(url):
    with databases.connect(url) as connection:
        if url.startswith("sqlite"):
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            names = ", ".join(table.name for table in RECORD_TABLES)
            connection.exec_driver_sql(f"LOCK {names} IN EXCLUSIVE MODE")
        yield
