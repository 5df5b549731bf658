"""Every report equals an independent count, from rollups as from events, and after erasures."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from tallygate.v1 import admin_pb2, report_pb2
from tests.harness.processes import eventually
from tests.harness.rollups import rolled_up_days
from tests.reports.oracle import Question, expected_rows
from tests.reports.records import Records, shifted
from tests.reports.traffic import BUSY_DAYS_AGO, DAYS, make_traffic, send

# For each report, what is asked besides a grouping by each of its dimensions.
QUESTIONS = {
    "active-users": [
        {"where": ["app_version=1.5.0"]},
        {"where": ["app_version=", "platform=linux"]},
        {"where": ["module=router", "module=memory"]},
        {"where": ["props.cached=true"], "stats": ["props.durationMs"]},
        {"by": ["week", "app_version"], "limit": 1},
        {"by": ["props.durationMs"], "limit": 5},
    ],
    "modules": [
        {"where": ["owner_module=always_on"]},
        {"where": ["execution_kind=subagent", "phase="]},
        {"where": ["model~EXAMPLE/", "model!=example/large-2", "tool_name!="]},
        {"where": ["model~small", "model=tiny", "props.usage.steps!=0"], "by": ["model"]},
        {"by": ["props.cached", "props.usage.steps", "props.toolName", "props.absent"]},
        {"by": ["provider"], "stats": ["props.durationMs", "props.usage.steps", "props.cached"]},
        {"by": ["total"], "stats": ["props.durationMs"]},
        {"by": ["day", "module", "phase"], "limit": 3},
        {"by": ["model"], "stats": ["props.durationMs"], "limit": 2},
    ],
    "loop-stages": [
        {"where": ["module=session", "app_version=1.4.0"]},
        {"where": ["outcome!=success"], "by": ["phase"], "stats": ["props.durationMs"]},
        {"by": ["loop_stage"], "limit": 2},
    ],
    "session-funnel": [
        {"where": ["module=session", "owner_module=session"]},
        {"where": ["props.cached=false"], "by": ["model"], "limit": 2},
    ],
    "errors": [
        {"where": ["code=[1]"]},
        {"where": ["error_category=loop_error", "platform=darwin"]},
        {"where": ['code~"[']},
        {"limit": 7},
    ],
    "install-funnel": [
        {"where": ["method=terraform"]},
        {"where": ["os=linux", "country=DE"]},
        {"by": ["props.pack"], "limit": 1},
    ],
    "installs": [
        {"where": ["arch=arm64", "version=0.5.167"]},
        {"where": ["country="]},
        {"where": ["deploy_method=terraform", "props.region~eu"], "by": ["pack", "profile"]},
        {"by": ["props.method"], "stats": ["props.duration_ms"]},
        {"by": ["os", "arch"], "limit": 2},
    ],
    "install-failures": [{"where": ["failure_step=deploy"]}, {"where": ["channel!=beta"]}],
    "install-events": [
        {"where": ["name=install.deploy_started", "os=linux"]},
        {"where": ["pack=full"], "by": ["name", "props.region"], "stats": ["props.duration_ms"]},
    ],
    "adoption": [
        {"where": ["os=darwin"]},
        {"where": ["class=sdk", "tier="]},
        {"where": ["sdk=agent", "sdk=go", "runtime=3.11.7"]},
        {"where": ["features=audit", "features!=mcp"], "by": ["features"]},
        {"where": ["features=", "features~poli"]},
        {"by": ["features"], "limit": 1},
    ],
    "synthetic": [{"where": ["bridge=east"]}],
}
TESTED_ELSEWHERE = {
    *("outcomes", "rejections", "events", "properties", "cohorts", "funnel"),
    *("releases", "new-errors", "install-releases", "new-install-failures"),
}
# The traffic's synthetic pings describe nothing.
SYNTHETIC_DIMENSIONS = ("hour", "day", "week", "month", "bridge")


def erase(gateway, traffic):
    """Returns the traffic that is left."""
    machine = traffic.beacons[0]["machine_id"]
    for subject in ({"installation_id": "installation-1"}, {"machine_id": machine}):
        erased = gateway.admin.Erase(admin_pb2.EraseRequest(**subject), **gateway.as_admin)
        assert sum(each.count for each in erased.deleted)
    first_copies = {body["eventId"]: body for body in reversed(traffic.events)}.values()
    return replace(
        traffic,
        events=[body for body in first_copies if body["installationId"] != "installation-1"],
        beacons=[body for body in traffic.beacons if body["machine_id"] != machine],
        batches=[body for body in traffic.batches if body["machine_id"] != machine],
    )


def questions(gateway, today):
    listed = gateway.reports.ListReports(report_pb2.ListReportsRequest(), **gateway.as_admin)
    described = {report.name: report for report in listed.reports}
    assert set(described) - set(QUESTIONS) == TESTED_ELSEWHERE
    for name, own in QUESTIONS.items():
        usual = Question(name, shifted(today, -29), today, tuple(described[name].default_by))
        dimensions = SYNTHETIC_DIMENSIONS if name == "synthetic" else described[name].dimensions
        yield from (replace(usual, by=(by,)) for by in ("total", *dimensions))
        yield from (replace(usual, **changes) for changes in own)
        for first, last in ((-DAYS, 2), (-12, -12), (-200, -190)):
            yield replace(usual, since=shifted(today, first), until=shifted(today, last))


def disagreements(gateway, traffic, questions):
    records = Records(traffic)
    for asked in questions:
        options = dict(vars(asked))
        rows = gateway.report(options.pop("name"), **options)
        found = unordered({n: row[n] for n in row if n not in ("new", "returning")} for row in rows)
        expected = unordered(expected_rows(records, asked))
        assert expected or not asked.where, f"{asked} tests nothing"
        assert not asked.limit or "(other)" in str(expected), f"{asked} folds nothing"
        if found != expected:
            yield f"{asked}\n has {[*found - expected][:2]}\n not {[*expected - found][:2]}"


def require_agreement(gateway, traffic, questions):
    found = list(disagreements(gateway, traffic, questions))
    assert not found, "\n".join(found)


def unordered(rows):
    return Counter(tuple(sorted(row.items())) for row in rows)


@pytest.mark.slow
def test_every_report_equals_a_plain_count(start_gateway, storage):
    # Some records count under the time of their receipt, so all must arrive within one hour.
    eventually(lambda: datetime.now(UTC).minute < 58, 200)
    gateway = start_gateway(**storage)
    traffic = make_traffic(datetime.now(UTC).replace(microsecond=0))
    send(gateway, traffic)
    asked = list(questions(gateway, str(traffic.now.date())))
    eventually(lambda: len(rolled_up_days(gateway)) >= len(BUSY_DAYS_AGO), 120)
    require_agreement(gateway, traffic, asked)

    late = make_traffic(traffic.now, seed=8).events[:200]
    late = [body for body in late if "2020" < body["occurredAt"] < str(traffic.now.date())]
    assert gateway.post("/collect", late).json()["stored"] == len(late)
    traffic = replace(traffic, events=traffic.events + late)
    require_agreement(gateway, traffic, asked[::5])

    require_agreement(gateway, erase(gateway, traffic), asked[1::5])
