"""`tallygate db distribute`. On Citus, every other database test runs on sharded tables too."""

import pytest

from tallygate_server.store.tables import RECORD_TABLES
from tests.harness import bodies, databases, postgres
from tests.harness.processes import tallygate


@pytest.fixture
def url(postgresql):
    with databases.empty_schema(postgresql) as empty:
        yield empty


def test_tables_are_sharded_with_their_rows_under_a_running_gateway(url, start_gateway):
    if not databases.has_citus(url):
        pytest.skip(f"set {databases.SERVER_VARIABLE} to a Citus coordinator")
    gateway = start_gateway(database_url=url, migrate=True)
    events = [bodies.event() for _ in range(300)]
    gateway.post("/collect", events[:200])
    gateway.post("/v1/ingest", bodies.batch())

    sharded = gateway.cli("db", "distribute").stdout.count(": distributed")
    assert sharded >= len(RECORD_TABLES)

    assert gateway.post("/collect", events).json() == {
        "stored": 100,
        "duplicate": 200,
        "rejected": [],
    }
    assert len(gateway.export("install-events")) == 1
    nodes = "SELECT DISTINCT nodeport FROM citus_shards WHERE table_name = 'pings'::regclass"
    assert len(databases.run_sql(url, nodes)) >= 2
    assert gateway.cli("db", "distribute").stdout.count("already") == sharded
    gateway.cli("db", "check")
    gateway.stop()
    assert "is at base" in gateway.cli("db", "downgrade", "base").stdout


def test_a_database_without_citus_is_told_what_it_lacks(tmp_path):
    on_sqlite = tallygate("db", "distribute", check=False, data_dir=tmp_path)
    with postgres.running() as plain:
        on_postgresql = tallygate("db", "distribute", check=False, database_url=plain.url)
    assert "needs the --database-url of a Citus coordinator" in on_sqlite.stderr
    assert "run CREATE EXTENSION citus" in on_postgresql.stderr
