"""The views and the queries of docs/sql.md give the figures that the reports give."""

import shutil
import sys
from datetime import UTC, datetime, timedelta
from itertools import cycle

import pytest
import sqlalchemy as sa

from tallygate_server.store import drift, tables
from tallygate_server.store.reports import spellings
from tallygate_server.store.schema import revisions
from tests.harness import bodies, databases
from tests.harness.apps import App, native_event
from tests.harness.gateway import Gateway
from tests.harness.manual import DOCS, ROOT, code_blocks
from tests.harness.processes import tallygate

BY_OS, DAILY_ACTIVE, *_ = code_blocks(DOCS / "sql.md", "sql")
YESTERDAY = (datetime.now(UTC) - timedelta(1)).isoformat()
# From the reports' own lists, so that a spelling which is added there must be added to the views.
SYSTEMS = [*spellings.OS, " MacOS", "Linux", "linux", "ÖS", "unknown", ""]
ARCHES = [*spellings.ARCH, "AMD64", "x86_64", "riscv64"]
RUNTIMES = [f"{name}1.2" for name in spellings.RUNTIME_NAMES] + ["Python 1.2", "1.2", "gopher", ""]

OF_A_RUN = "version channel method os arch os_version country"
# For each report, its view, the dimensions that the two share, and its figures in SQL.
AGREEMENTS = {
    "adoption": (
        "report_pings",
        "day stream class sdk component version os arch runtime deployment_mode endpoint_type"
        " platform_version edition platform_deployment_mode tier environment",
        {"pings": "count(*)", "instance_ids": "count(DISTINCT instance_id)"},
    ),
    "installs": (
        "report_installs",
        f"day {OF_A_RUN}",
        {
            "attempts": "count(*)",
            "completed": "sum(completed)",
            "failed": "sum(failed)",
            "p95_ms": "max(duration_ms)",  # the same, in groups as small as these
        },
    ),
    "install-failures": (
        "report_installs WHERE failed = 1",
        "failure_step failure_class",
        {"installs": "count(*)"},
    ),
    "install-events": ("report_install_events", f"day name {OF_A_RUN}", {"events": "count(*)"}),
}


def send_install(gateway, beacons=(), events=(), *, events_are_tests=False, **agent):
    run = {key: bodies.beacon()[key] for key in ("install_id", "machine_id")}
    run["agent"] = bodies.agent(**agent)
    for own in beacons:
        assert gateway.post("/v1/install", bodies.beacon(**run | own)).status == 204
    if events:
        listed = [bodies.install_event(name=name) for name in events]
        batch = bodies.batch(**run, events=listed, is_test=events_are_tests)
        assert gateway.post("/v1/ingest", batch).status == 204


def fill(gateway):
    done = {"outcome": "completed", "duration_ms": 1500}
    failed = {"outcome": "failed", "failure_step": "deploy", "failure_class": "exit_1"}
    early = {"sent_at": YESTERDAY, "install_method": "unknown", "agent": bodies.agent(os="unknown")}
    methods = cycle([*spellings.METHOD, "terraform", "curl"])
    for os, arch, end in zip(SYSTEMS, cycle(ARCHES), cycle([done, failed, {}])):
        beacons = [early, end | {"install_method": next(methods)}]
        send_install(gateway, beacons, ["install.pack_selected"], os=os, arch=arch)
    send_install(gateway, events=["install.completed"])
    send_install(gateway, events=["heartbeat.daily"])
    send_install(gateway, [{"is_test": True}, done], ["install.pack_selected"])
    send_install(gateway, [{"install_method": "github-actions"}], ["install.pack_selected"])
    send_install(gateway, [done], ["install.pack_selected"], events_are_tests=True)

    ids = cycle(["same", "Unknown", None, "other"])
    for runtime, os, arch in zip(RUNTIMES, cycle(SYSTEMS), cycle(ARCHES)):
        ping = bodies.ping(runtime_version=runtime, os=os, arch=arch, instance_id=next(ids))
        assert gateway.post("/v1/ping", ping).status == 200
    platform = {"telemetry_type": "platform", "sdk": "", "component": "agent", "edition": "x"}
    gateway.post("/v1/ping", bodies.ping(**platform, stream="sandbox", license_tier="Community"))

    error = {"eventName": "error_occurred", "occurredAt": YESTERDAY}
    events = [bodies.event(installationId="one"), bodies.event(installationId="one")]
    gateway.post("/collect", [*events, bodies.event(**error), bodies.event(**error)])


@pytest.fixture(scope="module")
def filled(database_server, tmp_path_factory):
    with databases.storage_settings(database_server) as storage:
        gateway = Gateway(tmp_path_factory.mktemp("gateway"), **storage)
        try:
            fill(gateway)
            yield gateway
        finally:
            gateway.stop()


def as_text(rows):
    return sorted(tuple(map(str, row)) for row in rows)


def reported(gateway, report, columns, **options):
    rows = ([row[name] for name in columns] for row in gateway.report(report, **options))
    return as_text(row for row in rows if row[-1] != 0)


@pytest.mark.parametrize("report", AGREEMENTS)
def test_a_view_agrees_with_its_report_in_every_dimension(filled, report):
    source, dimensions, figures = AGREEMENTS[report]
    for dimension in dimensions.split():
        by = list({dimension, "stream"} if report == "adoption" else {dimension})
        query = (
            f"SELECT {', '.join([*by, *figures.values()])} FROM {source} GROUP BY {','.join(by)}"
        )
        rows = filled.report(report, by=by)
        expected = as_text([row[name] for name in (*by, *figures)] for row in rows)
        assert expected
        assert as_text(databases.run_sql(databases.url_of(filled), query)) == expected, dimension


def test_test_installs_ci_runs_and_runtime_events_are_no_installs(filled):
    counted = "SELECT count(*), count(*) FILTER (WHERE os = 'darwin') FROM report_installs"
    assert databases.run_sql(databases.url_of(filled), counted) == [(len(SYSTEMS) + 1, 4)]


def test_the_queries_of_the_manual_agree_with_the_reports(filled):
    url = databases.url_of(filled)
    columns = ("day", "installations", "instances")
    active = databases.run_sql(url, DAILY_ACTIVE)
    assert [row[1:] for row in active] == [(2, 2), (1, 2)]
    assert as_text(active) == reported(filled, "active-users", columns)

    rows = filled.report("installs", by=["os"])
    assert {
        os: (attempts, float(rate)) for os, attempts, rate in databases.run_sql(url, BY_OS)
    } == {
        row["os"]: (row["attempts"], pytest.approx(row["success_rate"], abs=1e-4)) for row in rows
    }


def test_app_events_are_folded_and_may_lack_an_installation(filled):
    app = App(filled)
    app.send(native_event(), os="Mac OS X", arch="x64")
    app.send(native_event(), installation_id="one", os="darwin", arch="AMD64")
    app.send(native_event(), installation_id="one", os="Windows_NT")

    viewed = databases.run_sql(
        databases.url_of(filled),
        "SELECT os, arch, count(*), count(DISTINCT installation_id) FROM report_app_events"
        " GROUP BY os, arch ORDER BY os",
    )
    assert viewed == [("darwin", "x86_64", 2, 1), ("windows", None, 1, 1)]
    rows = filled.report("events", by=["os", "arch"], app=app.name)
    assert viewed == [tuple(row.values()) for row in rows]


def views(url):
    with databases.connect(url) as connection:
        return set(sa.inspect(connection).get_view_names())


def test_a_downgrade_removes_the_views_and_an_upgrade_brings_them_back(url):
    tallygate("db", "upgrade", database_url=url)
    assert views(url) == set(drift.VIEWS)
    tallygate("db", "downgrade", "0001", database_url=url)
    assert not views(url)
    tallygate("db", "upgrade", database_url=url)
    assert views(url) == set(drift.VIEWS)


def test_a_revision_can_rebuild_an_sqlite_table_under_the_views(tmp_path):
    shutil.copy(ROOT / "alembic.ini", tmp_path)
    shutil.copytree(ROOT / "migrations", tmp_path / "migrations")
    (tmp_path / "migrations/versions/9999_rebuild.py").write_text(
        f"from alembic import op\nrevision, down_revision = '9999', {revisions()[-1]!r}\n"
        f"def upgrade():\n for name in {[table.name for table in tables.RECORD_TABLES]}:\n"
        "  with op.batch_alter_table(name, recreate='always'): pass\n"
    )
    url, alembic = f"sqlite:///{tmp_path}/named.db", (sys.executable, "-m", "alembic")

    tallygate("upgrade", "head", command=alembic, cwd=tmp_path, database_url=url)

    for view in drift.VIEWS:
        assert databases.run_sql(url, f"SELECT * FROM {view}") == []
