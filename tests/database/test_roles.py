"""The roles of docs/sql.md, made by that page's own statements."""

import psycopg
import pytest

from tallygate_server.store.tables import metadata
from tests.harness import bodies, postgres
from tests.harness.gateway import Gateway
from tests.harness.manual import DOCS, code_blocks
from tests.harness.processes import tallygate

*QUERIES, ROLES, GRANTS = code_blocks(DOCS / "sql.md", "sql")


def run_as(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


@pytest.fixture(scope="module")
def urls():
    """The grants are given on the first schema, so all that came since counts as a later table."""
    with postgres.running() as server:
        server.sql("REVOKE ALL ON SCHEMA public FROM PUBLIC")
        server.sql(ROLES)
        urls = {
            role: f"postgresql://tallygate_{role}@{server.address}/postgres"
            for role in ("owner", "gateway", "reader")
        }
        tallygate("db", "upgrade", "0001", database_url=urls["owner"])
        server.sql(GRANTS)
        tallygate("db", "upgrade", database_url=urls["owner"])
        yield urls


@pytest.fixture(scope="module")
def gateway(urls, tmp_path_factory):
    started = Gateway(tmp_path_factory.mktemp("gateway"), database_url=urls["gateway"])
    started.post("/v1/install", bodies.beacon(outcome="completed"))
    started.post("/collect", [bodies.event()])
    yield started
    started.stop()


def test_the_gateways_role_does_all_of_the_gateways_work(gateway):
    gateway.post("/collect", [event := bodies.event()])
    gateway.post("/v1/ping", bodies.ping())
    gateway.post("/v1/ingest", batch := bodies.batch())
    gateway.create_token("read")
    gateway.cli("config", "set", "sample_rate", "0.5")

    assert gateway.report("modules")[0]["events"] == 2
    for subject in (
        f"installation-id={event['installationId']}",
        f"machine-id={batch['machine_id']}",
    ):
        assert gateway.cli("erase", f"--{subject}").stdout.startswith("Erased 1 record.")
    gateway.cli("purge")
    gateway.cli("db", "check")
    assert gateway.get("/v1/health").json()["status"] == "ok"
    assert "permission denied" not in gateway.process.log()


def test_the_reader_reads_every_table_and_view_but_the_secrets(urls, gateway):
    readable = run_as(
        urls["reader"],
        "SELECT relname, has_table_privilege(oid, 'SELECT') FROM pg_class"
        " WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'v')",
    )
    assert dict(readable).keys() > metadata.tables.keys()
    assert {name for name, may in readable if not may} == {"tokens", "operator_config"}
    assert [len(run_as(urls["reader"], query)) for query in QUERIES] == [1, 1]


@pytest.mark.parametrize(
    ("role", "statement"),
    [
        ("reader", "DELETE FROM pings"),
        ("reader", "DELETE FROM report_pings"),
        ("reader", "CREATE TABLE notes (note text)"),
        ("gateway", "DROP TABLE erasures"),
        ("gateway", "CREATE TABLE notes (note text)"),
    ],
)
def test_neither_role_can_do_more(urls, role, statement):
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        run_as(urls[role], statement)


def test_compact_does_not_claim_what_postgresql_skipped_for_another_role(urls):
    refused = tallygate("db", "compact", check=False, database_url=urls["gateway"])
    assert refused.returncode == 1
    assert "as the role that owns the tables" in refused.stderr
    assert "Compacted" in tallygate("db", "compact", database_url=urls["owner"]).stdout
