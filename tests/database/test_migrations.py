"""Migrations as a DBA runs them: `alembic` in a checkout, and `tallygate db`."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import sqlalchemy as sa

from tallygate_server.store.schema import revisions
from tests.harness import bodies, databases
from tests.harness.gateway import ANY_PORTS
from tests.harness.processes import environment, tallygate

ROOT = Path(__file__).parents[2]
HEAD = revisions()[-1]


@pytest.fixture
def url(database_server, tmp_path):
    """A database with no tables at all."""
    if database_server is None:
        yield f"sqlite:///{tmp_path}/named.db"
    else:
        with databases.empty_schema(database_server) as empty:
            yield empty


def alembic(*arguments, **settings):
    command = [sys.executable, "-m", "alembic", *arguments]
    return subprocess.run(
        command, cwd=ROOT, env=environment(**settings), capture_output=True, text=True
    )


def tables(url):
    with databases.connect(url) as connection:
        return set(sa.inspect(connection).get_table_names()) - {"alembic_version"}


def refused_start(tmp_path, **settings):
    done = tallygate("serve", check=False, data_dir=tmp_path, **ANY_PORTS, **settings)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    return line


def test_alembic_upgrades_finds_no_drift_and_downgrades(url):
    assert alembic("upgrade", "head", database_url=url).returncode == 0
    assert "analytics_events" in tables(url)
    assert alembic("check", database_url=url).returncode == 0
    assert alembic("downgrade", "base", database_url=url).returncode == 0
    assert tables(url) == set()


def test_check_notices_drift(url):
    tallygate("db", "upgrade", database_url=url)
    databases.run_sql(url, "DROP INDEX install_events_by_name")
    done = tallygate("db", "check", check=False, database_url=url)
    assert done.returncode == 1
    assert "install_events_by_name" in done.stderr


def test_the_sql_for_review_builds_the_same_schema(url):
    script = alembic("upgrade", "head", "--sql", database_url=url).stdout
    assert tables(url) == set()
    with databases.connect(url) as connection:
        driver = connection.connection.driver_connection
        (driver.executescript if url.startswith("sqlite") else driver.execute)(script)
    tallygate("db", "check", database_url=url)
    assert tallygate("db", "current", database_url=url).stdout.startswith(HEAD)


def test_a_named_database_is_migrated_only_on_request(url, tmp_path, start_gateway):
    assert "run `tallygate db upgrade`" in refused_start(tmp_path, database_url=url)
    assert tables(url) == set()
    gateway = start_gateway(database_url=url, migrate=True)
    assert gateway.post("/v1/ping", bodies.ping()).status == 200


def test_a_newer_schema_is_refused(url, tmp_path):
    tallygate("db", "upgrade", database_url=url)
    databases.run_sql(url, "UPDATE alembic_version SET version_num = '9999'")
    assert "newer than this release" in refused_start(tmp_path, database_url=url, migrate=True)


def test_upgrades_that_start_together_take_turns(postgresql):
    with databases.empty_schema(postgresql) as url, ThreadPoolExecutor() as pool:
        runs = pool.map(lambda _: tallygate("db", "upgrade", database_url=url), range(3))
        assert all(f"is at {HEAD}" in run.stdout for run in runs)


def test_the_file_of_a_running_gateway_is_not_migrated_under_it(start_gateway):
    gateway = start_gateway()
    for done in (
        gateway.cli("db", "downgrade", "base", check=False),
        alembic("downgrade", "base", data_dir=gateway.data_dir),
    ):
        assert done.returncode != 0
        assert "in use by a running Tallygate" in done.stdout + done.stderr
    assert gateway.post("/v1/ping", bodies.ping()).status == 200
    assert alembic("check", data_dir=gateway.data_dir).returncode == 0


def test_a_password_with_a_percent_sign_is_never_printed(tmp_path):
    url = f"postgresql://gate:hunter%25two@/telemetry?host={tmp_path}"
    for done in (
        alembic("upgrade", "head", database_url=url),
        tallygate("db", "upgrade", check=False, database_url=url),
    ):
        printed = done.stdout + done.stderr
        assert done.returncode != 0
        assert "database telemetry at" in printed
        assert "hunter" not in printed
        assert "Traceback" not in printed


def test_postgresql_gets_native_types(postgresql):
    with databases.storage_settings(postgresql) as storage:
        tallygate("db", "upgrade", **storage)
        with databases.connect(storage["database_url"]) as connection:
            columns = sa.inspect(connection).get_columns("analytics_events")
    types = {column["name"]: str(column["type"]) for column in columns}
    assert [types[n] for n in ("properties", "day", "occurred_at")] == [
        "JSONB",
        "DATE",
        "TIMESTAMP",
    ]
