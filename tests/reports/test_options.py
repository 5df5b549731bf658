"""Conditions, properties, stats, periods and limits, as a person writes and reads them."""

import json

import grpc
import pytest

from tests.harness import bodies
from tests.harness.locks import locked
from tests.harness.processes import tallygate


@pytest.fixture
def version():
    """Filtering by it leaves only one test's own records."""
    return f"v-{bodies.new_id()}"


def send(gateway, version, *each_properties, **envelope):
    events = [
        bodies.event(appVersion=version, properties=bodies.properties(**own), **envelope)
        for own in each_properties
    ]
    assert gateway.post("/collect", events).json()["stored"] == len(events)


def column(rows, name):
    return [row[name] for row in rows]


def test_a_filter_given_twice_means_either_value(gateway, version):
    for sdk in ("go", "python", "java"):
        gateway.post("/v1/ping", bodies.ping(sdk=sdk, sdk_version=version))
    command = ("report", "adoption", "--by", "sdk", "--version", version, "--format", "json")
    printed = gateway.cli(*command, "--sdk", "go", "--sdk", "python").stdout
    served = gateway.get_admin(f"/api/reports/adoption?by=sdk&version={version}&sdk=go&sdk=python")
    assert json.loads(printed) == served.json()
    assert column(served.json(), "sdk") == ["go", "python"]


def test_filters_fold_as_ingest_does(gateway, version):
    ping = {"sdk": "go", "license_tier": "Community", "deployment_mode": "community-saas"}
    gateway.post("/v1/ping", bodies.ping(sdk_version=version, runtime_version="3.11.7", **ping))
    beacon = bodies.beacon(agent=bodies.agent(version=version), install_method="tf")
    gateway.post("/v1/install", beacon, {"CF-IPCountry": "DE"})
    send(gateway, version, {"module": "router"})

    spelled = {"sdk": "Go", "tier": "community", "deployment_mode": "Community-SaaS"}
    assert gateway.report("adoption", version=version, runtime="Python 3.11.7", **spelled)
    assert gateway.report("installs", version=version, country="de", method="TF")
    assert gateway.report("modules", app_version=version, module=" Router")
    assert not gateway.report("adoption", version=version, where=["sdk!=GO"])


def test_versions_that_tie_sort_as_numbers(gateway, version):
    in_order = ["1.9.0", "1.10.0-rc1", "1.10.0", "10.0"]
    for each in sorted(in_order):
        send(gateway, each, {}, commitHash=version)
    rows = gateway.report("modules", by=["app_version"], commit_hash=version)
    assert column(rows, "app_version") == in_order


def test_runtime_events_are_no_install_attempts(gateway, version):
    agent, alive = bodies.agent(version=version), bodies.install_event(name="heartbeat.daily")
    gateway.post("/v1/install", bodies.beacon(agent=agent, outcome="completed"))
    for _ in range(3):
        assert gateway.post("/v1/ingest", bodies.batch(agent=agent, events=[alive])).status == 204
    (row,) = gateway.report("installs", version=version)
    assert (row["attempts"], row["success_rate"]) == (1, 1)
    assert column(gateway.report("install-events", version=version), "events") == [3]


def test_always_on_health_shows_by_phase(gateway, version):
    owner = {"ownerModule": "always_on"}
    failing = owner | {"phase": "apply", "outcome": "failed"}
    send(gateway, version, failing, failing, owner | {"phase": "report"}, {"phase": "apply"})
    rows = gateway.report("loop-stages", view="always-on", app_version=version)
    assert [(r["phase"], r["events"], r["failure_share"]) for r in rows] == [
        ("apply", 2, 1),
        ("report", 1, 0),
    ]


@pytest.mark.parametrize("key", ["a.b", "größe", 'say "so"', "back\\slash", "50%:x", "it's[0]"])
def test_any_key_is_a_dimension_a_filter_and_a_stat(gateway, version, key):
    send(gateway, version, {key: 2}, {key: 2}, {key: "2"}, {key: 0.5}, {"other": 1})
    name = f"props.{key}"
    rows = gateway.report("modules", by=[name], stats=[name], app_version=version)
    assert [(row[name], row["events"], row[f"{key}_sum"]) for row in rows] == [
        ("2", 3, 4),
        (None, 1, None),
        ("0.5", 1, 0.5),
    ]
    (row,) = gateway.report("modules", where=[f"{name}=0.5"], app_version=version)
    assert row["events"] == 1


def test_any_value_of_a_property_is_a_text(gateway, version):
    values = [True, -7, [1], {"a": 1}, 1.25]
    send(gateway, version, *({"shape": value} for value in values))
    for limit in (0, 9):
        rows = gateway.report("modules", by=["props.shape"], app_version=version, limit=limit)
        found = [json.loads(text) for text in column(rows, "props.shape")]
        assert sorted(found, key=str) == sorted(values, key=str)


def test_a_week_or_month_that_the_range_cuts_is_marked(gateway, version):
    for day in ("2024-01-31", "2024-02-05", "2024-02-29"):
        send(gateway, version, {}, occurredAt=f"{day}T10:00:00Z")

    def marks(period):
        answer = gateway.answer(
            "modules", "2024-01-30", "2024-02-29", [period], app_version=version
        )
        return [(row.cells[0].text, row.is_partial) for row in answer.rows], answer.notes[-1]

    assert marks("month") == (
        [("2024-01", True), ("2024-02", False)],
        "The range holds only a part of the month of 2024-01.",
    )
    assert marks("week")[0] == [("2024-01-29", True), ("2024-02-05", False), ("2024-02-26", True)]


def test_since_takes_a_length(gateway, version):
    rows = gateway.report("active-users", "7d", "2024-03-10", app_version=version)
    assert column(rows, "day") == [f"2024-03-{day:02}" for day in range(4, 11)]


def test_the_rest_is_one_exact_row_at_the_end(gateway, version):
    models = ["a", "a", "b", "c", "d", "(other)"]
    send(gateway, version, *({"model": m, "ms": 1.5} for m in models), installationId="only-one")
    options = ("--by", "model", "--limit", "2", "--stat", "props.ms", "--app-version", version)
    table = gateway.cli("report", "modules", *options).stdout.splitlines()
    assert [line.split()[:4] for line in table[2:]] == [
        ["a", "2", "1", "3"],
        ["(other)", "1", "1", "1.5"],
        ["(other)", "3", "1", "4.5"],
    ]
    answer = gateway.answer("modules", by=["model"], limit=2, app_version=version)
    assert [row.is_rest for row in answer.rows] == [False, False, True]
    query = f"by=model&limit=2&stat=props.ms&where=app_version={version}"
    assert column(gateway.get_admin(f"/api/reports/modules?{query}").json(), "ms_sum")[2] == 4.5


@pytest.mark.parametrize(
    ("name", "options", "explanation"),
    [
        ("modules", {"by": ["modle"]}, "(did you mean"),
        ("modules", {"where": ["model"]}, "KEY=VALUE, KEY!=VALUE or KEY~TEXT"),
        ("modules", {"stats": ["model"]}, "takes stats of props.KEY"),
        ("modules", {"by": ["props." + "x" * 300]}, "too long"),
        ("modules", {"where": ["model=a"] * 201}, "200 values"),
        ("modules", {"since": "0d"}, "a length such as 7d"),
        ("adoption", {"by": ["props.a"]}, "not 'props.a'"),
        ("install-funnel", {"stats": ["props.a"]}, "takes no stats"),
        ("outcomes", {"by": ["hour"]}, "not 'hour'"),
    ],
)
def test_a_bad_option_is_explained(gateway, name, options, explanation):
    with pytest.raises(grpc.RpcError) as refused:
        gateway.report(name, **options)
    assert explanation in refused.value.details()


def test_odd_text_in_a_question_finds_nothing(gateway):
    for odd in ("\0", "%", "\\", "'\"", "\U0010ffff"):
        where = [f"model={odd}", f"model~a{odd}b", f"props.{odd}={odd}"]
        assert gateway.report("modules", by=[f"props.{odd}"], where=where) == []


def test_help_shows_a_reports_dimensions_with_no_core_running(tmp_path):
    shown = tallygate("report", "adoption", "--help", data_dir=tmp_path).stdout
    assert "platform_version" in shown
    assert "tool_name" not in shown


def test_an_answer_says_how_many_records_wait_in_the_spool(start_gateway):
    gateway = start_gateway()
    assert gateway.answer("modules").spooled_records == 0
    with locked(f"sqlite:///{gateway.data_dir}/tallygate.db"):
        assert gateway.post("/collect", [bodies.event(), bodies.event()]).status == 200
        answer = gateway.answer("modules")
    assert (answer.spooled_records, len(answer.rows)) == (2, 0)
    assert answer.notes[-1].startswith("2 records wait in the spool")
