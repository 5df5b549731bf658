"""A database that the first release filled opens whole, and gives the same answers."""

import os
import shutil
import subprocess
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from tallygate.v1 import report_pb2
from tests.harness import bodies, databases, processes
from tests.harness.manual import ROOT
from tests.harness.processes import eventually
from tests.harness.rollups import rolled_up_days
from tests.reports.records import fold, shifted
from tests.reports.traffic import BUSY_DAYS_AGO, DAYS, make_traffic, send

RELEASE = "934ee50b566fd6159955a9d8dba0ad9b6610aaa7"
KINDS = ("pings", "synthetic", "installs", "install-events", "analytics")
OF_INSTALLS = ("installs", "install-funnel")


@pytest.fixture
def as_released(tmp_path, monkeypatch):
    """A context in which every process that starts runs the release's code."""
    (folder := tmp_path / "release").mkdir()
    archive = ["git", "archive", "-o", folder / "all.tar", RELEASE, "gen", "server", "migrations"]
    if subprocess.run(archive, cwd=ROOT, capture_output=True).returncode:
        lacking = f"this clone lacks the released commit: git fetch origin {RELEASE}"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(lacking)
    shutil.unpack_archive(folder / "all.tar", folder)

    @contextmanager
    def context():
        with monkeypatch.context() as patch:
            patch.setattr(processes, "fork_server", None)
            patch.setenv("PYTHONPATH", f"{folder / 'gen'}{os.pathsep}{folder / 'server'}")
            yield

    return context


def questions(gateway, today):
    """Each report as it is by default, by each dimension, and with a filter by each."""
    listed = gateway.reports.ListReports(report_pb2.ListReportsRequest(), **gateway.as_admin)
    since, until = shifted(today, -DAYS), shifted(today, 2)
    for report in listed.reports:
        yield report.name, "", today, (), ()
        for by in ("total", *report.dimensions):
            yield report.name, since, until, (by,), ()
            if by in report.filters and by != "runtime":
                commonest = gateway.report(report.name, since, until, [by])[0][by]
                yield report.name, since, until, (), ((by, commonest or ""),)
    for view in ("user-sessions", "always-on"):
        yield "modules", since, until, (), (("view", view),)


def answers(gateway, asked):
    """Each row is a list of its columns and values, so that their order counts."""
    found = {each: gateway.report(*each[:4], **dict(each[4])) for each in asked}
    return {each: [list(row.items()) for row in rows] for each, rows in found.items()}


def exports(gateway):
    return {kind: [list(record.items()) for record in gateway.export(kind)] for kind in KINDS}


def fill_and_ask(gateway):
    """The answers that the upgrade must keep. Those on installs come before any runtime batch."""
    traffic = make_traffic(datetime.now(UTC).replace(microsecond=0))
    runtime_only = [
        batch
        for batch in traffic.batches
        if {event["name"] for event in batch["events"]} == {"heartbeat.daily"}
        and batch["install_id"] not in {beacon["install_id"] for beacon in traffic.beacons}
    ]
    send(gateway, replace(traffic, batches=[b for b in traffic.batches if b not in runtime_only]))
    assert gateway.post("/collect", [bodies.event(eventName="made_up")]).json()["rejected"]
    asked = list(questions(gateway, str(traffic.now.date())))
    of_installs = answers(gateway, [each for each in asked if each[0] in OF_INSTALLS])
    for batch in runtime_only:
        assert gateway.post("/v1/ingest", batch).status == 204
    found = answers(gateway, asked)
    assert any(found[each] != rows for each, rows in of_installs.items()), "nothing to correct"
    return found | of_installs


def pings_by_runtime(rows, spelling=str):
    pings = Counter()
    for row in map(dict, rows):
        pings[spelling(row["runtime"]), row["stream"]] += row["pings"]
    return pings


def require_unchanged(before, after):
    """A report may have gained columns at its end."""
    for question, rows in before.items():
        if question[3] == ("runtime",):
            assert pings_by_runtime(after[question]) == pings_by_runtime(rows, fold)
        else:
            width = len(rows[0]) if rows else 0
            assert [row[:width] for row in after[question]] == rows, question


@pytest.mark.slow
def test_every_export_and_report_survives_the_upgrade(as_released, url, start_gateway):
    with as_released():
        gateway = start_gateway(database_url=url, migrate=True)
        if not url.startswith("sqlite") and databases.has_citus(url):
            gateway.cli("db", "distribute")
    assert databases.run_sql(url, "SELECT version_num FROM alembic_version") == [("0001",)]
    reported, exported = fill_and_ask(gateway), exports(gateway)
    assert all(exported.values())
    gateway.stop()

    gateway.start()  # with the same token, as after an upgrade in place
    assert exports(gateway) == exported
    eventually(lambda: len(rolled_up_days(gateway)) >= len(BUSY_DAYS_AGO), 120)
    require_unchanged(reported, answers(gateway, reported))
    gateway.stop()

    gateway.cli("db", "downgrade", "0001")
    with as_released():
        gateway.start()
    of_users = {each: rows for each, rows in reported.items() if each[0] == "active-users"}
    assert answers(gateway, of_users) == of_users


def test_the_release_takes_records_on_the_upgraded_schema(as_released, postgresql, start_gateway):
    with databases.empty_schema(postgresql) as url:
        with as_released():
            gateway = start_gateway(database_url=url, migrate=True)
        processes.tallygate("db", "upgrade", database_url=url)
        assert gateway.post("/collect", [bodies.event()]).json()["stored"] == 1
        assert gateway.post("/v1/ping", bodies.ping()).status == 200
        assert gateway.post("/v1/install", bodies.beacon()).status == 204
        assert gateway.post("/v1/ingest", bodies.batch()).status == 204
        gateway.stop()

        gateway.start()
        assert gateway.report("active-users", by=["total"])[0]["installations"] == 1
        stored = gateway.report("outcomes", by=["outcome"])
        gateway.stop()
    assert stored == [{"outcome": "stored", "count": 4}]
