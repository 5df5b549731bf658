"""`tallygate db copy` moves an SQLite installation into PostgreSQL."""

import subprocess

import pytest

from tests.harness import bodies, databases
from tests.harness.processes import COMMAND, environment, eventually, tallygate

KINDS = ("pings", "installs", "install-events", "analytics")
EVENTS = 2500


@pytest.fixture
def target(postgresql):
    with databases.storage_settings(postgresql) as storage:
        yield storage["database_url"]


@pytest.fixture
def source(target, start_gateway):
    gateway = start_gateway()
    own = bodies.properties(count=2**53 + 1, ratio=0.1, nested={"tags": ["é", "😀"]})
    gateway.post("/collect", [bodies.event(properties=own) for _ in range(EVENTS)])
    gateway.post("/v1/ping", bodies.ping(features=["hooks:2"]))
    gateway.post("/v1/install", bodies.beacon(is_test=True))
    gateway.post("/v1/ingest", bodies.batch(events=[bodies.install_event()] * 3))
    gateway.post("/v1/ping", b"{")
    gateway.cli("config", "set", "sample_rate=0.5")
    return gateway


def everything(gateway):
    return {
        "records": {kind: gateway.export(kind) for kind in KINDS},
        "reports": [gateway.report(name) for name in ("modules", "outcomes", "rejections")],
        "installs": databases.run_sql(
            databases.url_of(gateway), "SELECT install_id, os, method FROM report_installs"
        ),
        "config": gateway.get("/v1/config").json(),
        "token": gateway.token,
    }


@pytest.mark.slow
def test_an_interrupted_copy_is_finished_by_the_next(target, source, start_gateway):
    before = everything(source)
    source.stop()
    where = {"data_dir": source.data_dir, "database_url": target}
    tallygate("db", "upgrade", **where)

    with databases.connect(target) as blocker:  # holds the copy after its first tables
        blocker.exec_driver_sql("LOCK TABLE analytics_events")
        first = subprocess.Popen([*COMMAND, "db", "copy"], env=environment(**where))
        eventually(lambda: databases.run_sql(target, "SELECT 1 FROM install_events"))
        first.kill()
        first.wait()
    assert databases.run_sql(target, "SELECT count(*) FROM analytics_events") == [(0,)]

    assert "The counts match." in tallygate("db", "copy", **where).stdout
    assert everything(start_gateway(**where)) == before


def test_a_running_gateway_is_not_copied(target, source):
    done = tallygate("db", "copy", check=False, data_dir=source.data_dir, database_url=target)
    assert done.returncode == 1
    assert "stop it first" in done.stderr


def test_an_empty_target_gets_its_schema(target, source):
    source.stop()
    tallygate("db", "copy", data_dir=source.data_dir, database_url=target)
    assert databases.run_sql(target, "SELECT count(*) FROM analytics_events") == [(EVENTS,)]


def test_a_missing_end_is_named(target, tmp_path):
    no_target = tallygate("db", "copy", check=False, data_dir=tmp_path)
    no_source = tallygate("db", "copy", check=False, data_dir=tmp_path, database_url=target)
    assert "needs the --database-url" in no_target.stderr
    assert f"there is no database at {tmp_path}" in no_source.stderr


def test_a_second_copy_brings_what_changed_since_the_first(target, source, start_gateway):
    where = {"data_dir": source.data_dir, "database_url": target}
    source.cli("token", "create", "leaked", "--scope", "read")
    source.stop()
    tallygate("db", "copy", **where)
    source.start()
    source.cli("token", "revoke", "leaked")
    source.cli("config", "set", "sample_rate=0.25")
    source.post("/collect", [bodies.event()])
    before, tokens = everything(source), source.cli("token", "list").stdout
    source.stop()

    tallygate("db", "copy", **where)

    copied = start_gateway(**where)
    assert (everything(copied), copied.cli("token", "list").stdout) == (before, tokens)


def test_an_erasure_holds_in_the_copy(target, source, start_gateway):
    source.post("/collect", [event := bodies.event()])
    source.cli("erase", "--installation-id", event["installationId"])
    source.stop()
    tallygate("db", "copy", data_dir=source.data_dir, database_url=target)
    assert start_gateway(database_url=target).post("/collect", [event]).json()["dropped"] == 1
