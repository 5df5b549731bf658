"""What a report takes, how it is ordered and printed, and what it says beside its figures."""

import csv
import json
from datetime import UTC, datetime, timedelta

import grpc
import pytest

from tallygate.v1 import report_pb2
from tests.harness import bodies


def days_ago(days):
    return str((datetime.now(UTC) - timedelta(days)).date())


def notes(gateway, name, since):
    request = report_pb2.RunReportRequest(name=name, since=since)
    return " ".join(gateway.reports.RunReport(request, **gateway.as_admin).notes)


@pytest.fixture
def version():
    """Filtering by it leaves only one test's own records."""
    return f"v-{bodies.new_id()}"


def test_a_record_shows_as_soon_as_it_is_acknowledged(gateway, version):
    for count in (1, 2, 3):
        gateway.post("/collect", [bodies.event(appVersion=version)])
        assert gateway.report("modules", app_version=version) == [
            {"module": "session", "events": count, "installations": count}
        ]


def test_the_named_views_of_modules(gateway, version):
    attributions = [
        {"ownerModule": "session", "executionKind": "user_session"},
        {"ownerModule": "session", "executionKind": "subagent"},
        {"ownerModule": "always_on", "phase": "apply"},
        {"ownerModule": "always_on", "phase": "report"},
        {"ownerModule": "always_on", "phase": "report"},
        {"ownerModule": "always_on", "phase": "report", "module": "memory"},
    ]
    events = [
        bodies.event(appVersion=version, properties=bodies.properties(**own))
        for own in attributions
    ]
    gateway.post("/collect", events)

    users = gateway.report("modules", view="user-sessions", app_version=version)
    always_on = gateway.report("modules", view="always-on", app_version=version)

    assert [row["events"] for row in users] == [1]
    assert [(row["phase"], row["events"]) for row in always_on] == [("report", 2), ("apply", 1)]


def test_an_outcome_filter_leaves_the_failure_share_whole(gateway, version):
    events = [
        bodies.event(appVersion=version, properties=bodies.properties(outcome=outcome))
        for outcome in ("failed", "success", "success", "success")
    ]
    gateway.post("/collect", events)
    (row,) = gateway.report("loop-stages", outcome="failed", app_version=version)
    assert (row["events"], row["failure_share"]) == (1, 0.25)


def test_machines_that_share_an_install_id_are_two_installs(gateway, version):
    install_id = bodies.new_id()
    for _ in range(2):
        beacon = bodies.beacon(install_id=install_id, agent=bodies.agent(version=version))
        gateway.post("/v1/install", beacon)
    assert gateway.report("install-funnel", version=version)[0] == {
        "step": "started",
        "installs": 2,
    }


def test_a_filter_takes_any_spelling(gateway, version):
    gateway.post("/v1/ping", bodies.ping(sdk_version=version, os="darwin", arch="x64"))
    (row,) = gateway.report("adoption", version=version, os="macOS", arch="amd64")
    assert row["pings"] == 1


def test_the_funnel_says_when_its_range_is_past_event_retention(gateway):
    assert "retention (90 days)" in notes(gateway, "install-funnel", days_ago(95))
    assert "retention" not in notes(gateway, "install-funnel", days_ago(80))


def test_the_default_range_is_thirty_days_with_zeros(gateway, version):
    rows = gateway.report("active-users", until="2024-03-30", app_version=version)
    assert [row["day"] for row in rows] == [f"2024-03-{day:02}" for day in range(1, 31)]
    assert {row["installations_28d"] for row in rows} == {0}


@pytest.mark.parametrize(
    ("name", "options", "explanation"),
    [
        ("instals", {}, "there is no report 'instals'; try active-users"),
        ("installs", {"since": "yesterday"}, "since must be a day written YYYY-MM-DD"),
        ("installs", {"until": "2026-02-30"}, "until must be a day"),
        ("installs", {"since": "2026-02-02", "until": "2026-02-01"}, "is after until"),
        ("installs", {"by": ["module"]}, "installs groups by total alone, or by day, week"),
        ("installs", {"colour": "red"}, "installs filters by version"),
        ("modules", {"view": "all"}, "view is user-sessions, always-on"),
        ("modules", {"view": "always-on", "module": "router"}, "keeps only module session"),
        ("active-users", {"since": "0001-01-01"}, "covers 50,000 days at most"),
    ],
)
def test_a_bad_question_is_explained(gateway, name, options, explanation):
    with pytest.raises(grpc.RpcError) as refused:
        gateway.report(name, **options)
    assert explanation in refused.value.details()


def test_the_command_prints_a_table_json_and_csv(gateway, version):
    failed = {"outcome": "failed", "failure_step": "=1+1", "failure_class": "[bold]\x1b[2J"}
    gateway.post("/v1/install", bodies.beacon(agent=bodies.agent(version=version), **failed))

    def printed(style):
        command = ("report", "install-failures", "--since", days_ago(1), "--version", version)
        return gateway.cli(*command, "--format", style).stdout

    assert json.loads(printed("json")) == [
        {
            "failure_step": "=1+1",
            "failure_class": "[bold]\x1b[2J",
            "version": version,
            "installs": 1,
        }
    ]
    assert list(csv.reader(printed("csv").splitlines())) == [
        ["failure_step", "failure_class", "version", "installs"],
        ["'=1+1", r"[bold]\u001b[2J", version, "1"],
    ]
    assert printed("table").splitlines()[-1].split() == ["=1+1", r"[bold]\x1b[2J", version, "1"]


def test_an_argument_that_is_not_text_is_one_line(gateway):
    done = gateway.cli("report", "installs", "--os", "\udcff", check=False)
    assert done.stderr == "Error: filters: the text is not valid UTF-8\n"


def test_an_install_goes_by_what_any_of_its_records_knows(gateway, version):
    first = bodies.beacon(agent=bodies.agent(version="unknown", os=""), install_method="unknown")
    known = {"agent": bodies.agent(version=f"0-{version}", os="ÄOS"), "install_method": "brew"}
    for beacon in (first, first | known | {"outcome": "completed"}):
        gateway.post("/v1/install", beacon)
    (row,) = gateway.report("installs", by=["os", "method"], version=f"0-{version}")
    assert (row["os"], row["method"], row["attempts"]) == ("Äos", "brew", 1)
