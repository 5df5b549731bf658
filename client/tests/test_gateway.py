"""Each emitter against a running Tallygate, read back from its exports and reports."""

import json
import uuid
from contextlib import suppress

import pytest

from client.tests.support import CLIENT, HOUR, PATIENT, run_host
from tallygate_emit import Heartbeat, Install, _machine
from tallygate_server.core.kinds.lowkey import sample_bucket
from tests.harness import apps, bodies
from tests.harness.manual import code_blocks
from tests.harness.processes import eventually

DOCS = (CLIENT.parent / "docs/emit.md", CLIENT / "README.md")


@pytest.fixture
def version():
    """A fresh one, by which a test finds its records in the shared gateway."""
    return f"1.{uuid.uuid4().int % 10**9}"


def columns(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


def test_pings_of_every_class_show_in_the_adoption_report(gateway, version):
    emitters = [
        ("platform", "agent", False),
        ("plugin", "codex-plugin", False),
        ("sdk", "python", True),
    ]
    for kind, name, sandbox in emitters:
        heartbeat = Heartbeat(kind, name, version, url=gateway.url, sandbox=sandbox, **PATIENT)
        heartbeat.beat()
        assert heartbeat.flush()
    rows = gateway.report("adoption", by=["class", "sdk", "deployment_mode"], version=version)
    assert sorted(columns(rows, "class", "sdk", "stream", "deployment_mode", "pings")) == [
        ("platform", "agent", "heartbeat", "self_hosted", 1),
        ("plugin", "codex-plugin", "heartbeat", "unknown", 1),
        ("sdk", "python", "sandbox", "unknown", 1),
    ]


def test_installs_show_in_the_reports_unless_they_are_tests(gateway, version):
    for code, test in [(0, False), (2, False), (0, True)]:
        install = Install(version, url=gateway.url, method="brew", test=test, **PATIENT)
        with suppress(SystemExit), install:
            install.event("install.pack_selected", pack="basic")
            install.step("deploy")
            raise SystemExit(code)
        assert install.flush()
    funnel = columns(gateway.report("install-funnel", version=version), "step", "installs")
    reached = {step: count for step, count in funnel if count}
    assert reached == {"started": 2, "pack_selected": 2, "completed": 1, "failed": 1}
    failures = gateway.report("install-failures", version=version, method="brew")
    assert columns(failures, "failure_step", "failure_class") == [("deploy", "exit_2")]


def test_an_install_in_github_actions_is_marked_and_stays_out_of_reports(
    gateway, version, monkeypatch
):
    monkeypatch.setenv("GITHUB_ACTIONS", "true")
    with Install(version, url=gateway.url, method="brew", **PATIENT) as install:
        install.event("install.method_selected", method="terraform")
    assert install.flush()
    beacons = gateway.export("installs", agent_version=version)
    assert columns(beacons, "install_method", "is_test") == [("github-actions", False)] * 2
    assert not any(row["attempts"] for row in gateway.report("installs", version=version))


@pytest.mark.parametrize(
    "props", [{}, {f"k{n}": "😀" * 500 for n in range(20)}], ids=["many", "big"]
)
def test_an_overfull_batch_is_cut_to_fit_and_keeps_its_ending(gateway, version, props):
    with Install(version, url=gateway.url, **PATIENT) as install:
        for _ in range(10 if props else 600):
            install.event("feature.used", **props)
    assert install.flush()
    rows = gateway.report("install-events", by=["name"], version=version)
    assert dict(columns(rows, "name", "events")) == {
        "install.started": 1,
        "feature.used": 1 if props else 498,
        "install.completed": 1,
    }


def test_analytics_show_in_the_reports_even_when_oversized(gateway, start_analytics, version):
    analytics = start_analytics(url=gateway.url, installation_id=version)
    analytics.feature_used("memory", phase=version, a="x" * 9000, b="y" * 8000, deep=nested(100))
    analytics.error_occurred("ui", "tool_call", code=version, error_category="tool_param_error")
    assert analytics.flush()
    (used,) = gateway.export("analytics", installation_id=version, event_name="feature_used")
    assert used["properties"].keys() == {"module", "loopStage", "phase", "b", "deep"}
    assert columns(gateway.report("modules", phase=version), "module", "events") == [("memory", 1)]
    errors = gateway.report("errors", code=version)
    assert columns(errors, "module", "error_category", "events") == [("ui", "tool_param_error", 1)]


def nested(levels):
    return {"in": nested(levels - 1)} if levels else 1


def test_every_emitter_comes_through_an_outage_and_a_restart(start_gateway, start_analytics, clock):
    gateway = start_gateway()
    options = {"url": gateway.url, "clock": clock} | PATIENT
    heartbeat, running = Heartbeat("sdk", "python", "1", **options), start_analytics(**options)
    running.feature_used("router")
    assert running.flush()

    gateway.stop()
    heartbeat.beat()
    with Install("lost", **options) as lost:
        pass
    for _ in range(25):
        running.feature_used("router")
    (ended := start_analytics(**options)).feature_used("memory")
    ended.close()
    assert [each.flush() for each in (heartbeat, lost, running)] == [False] * 3
    with Install("straddling", **options) as straddling:
        assert not straddling.flush()
        gateway.start()
    straddling.flush()

    clock.now += HOUR
    heartbeat.beat()
    assert heartbeat.flush()
    assert start_analytics(**options).flush()  # which also repeats what `running` had saved
    eventually(running.flush)
    assert columns(gateway.report("adoption"), "pings") == [(1,)]
    installs = gateway.report("installs", by=["version"])
    assert columns(installs, "version", "completed") == [("straddling", 1)]
    modules = dict(columns(gateway.report("modules"), "module", "events"))
    assert modules == {"router": 26, "memory": 1}


def test_the_client_obeys_the_config_as_the_gateway_would_enforce_it(
    start_gateway, clock, monkeypatch
):
    gateway = start_gateway()
    buckets = (0, 698, 699, 700, 701, 9999)  # as a float, 0.07 * 10,000 is just over 700
    machines = [f"sha256:{10**70 + bucket:064x}" for bucket in buckets]
    machines += [f"fallback:{uuid.UUID(int=10**35 + bucket)}" for bucket in buckets]
    assert [sample_bucket(machine) for machine in machines] == [*buckets, *buckets]

    def install_on(machine, version):
        monkeypatch.setattr(_machine, "machine_id", lambda: machine)
        with Install(version, url=gateway.url, clock=clock, **PATIENT) as install:
            install.event("first_run")
        return install.flush()

    def stored(version):
        return {row["machine_id"] for row in gateway.export("installs", agent_version=version)}

    gateway.cli("config", "set", "sample_rate=0.07", "dropped_events=first_run")
    sending = {machine for machine in machines if install_on(machine, "client")}
    names = {event["name"] for event in gateway.export("install-events")}
    assert names == {"install.started", "install.completed"}

    gateway.cli("config", "set", "enforce=true")
    for machine in machines:
        beacon = bodies.beacon(machine_id=machine, agent=bodies.agent(version="gateway"))
        assert gateway.post("/v1/install", beacon).status == 204
    assert sending == stored("client") == stored("gateway")
    assert 0 < len(sending) < len(machines)

    gateway.cli("config", "set", "enforce=false", "enabled=false")
    clock.now += 300
    assert not install_on(machines[0], "switched off")
    assert stored("switched off") == set()


def test_an_apps_events_outlast_an_outage_and_are_stored_once(start_gateway, start_app, state_dir):
    gateway = start_gateway()
    frob = apps.App(gateway, "frob")
    gateway.stop()
    (app := start_app(key=frob.key, url=gateway.url)).event("build", cached=True, cwd="/home/a/b")
    app.error(KeyError("ada@mail.example"), "run")
    assert not app.flush()
    app.close()
    queued = {file: file.read_bytes() for file in state_dir.glob("*/queue/*")}
    gateway.start()
    for _ in range(2):  # as after a run that ended before the answer came
        for file, content in queued.items():
            file.write_bytes(content)
        assert start_app(version="2.0.0", key=frob.key, url=gateway.url).flush()
    events = sorted(frob.events(), key=lambda event: event["name"])
    assert columns(events, "name", "error", "app_version", "props") == [
        ("build", None, "1.2.0", {"ci": False, "cached": True}),
        ("run", "KeyError", "1.2.0", {"ci": False}),
    ]
    assert events[0]["installation_id"] == events[1]["installation_id"] is not None


def test_the_examples_in_the_docs_reach_the_reports(start_gateway, start_app):
    gateway = start_gateway()
    key = gateway.cli("app", "create", "frob").stdout.strip()
    for example in (block for page in DOCS for block in code_blocks(page, "python")):
        example = example.replace("http://127.0.0.1:8080", gateway.url).replace("THE_KEY", key)
        run_host(f"exec({example!r}, {{}})", gateway.url)
    assert start_app(key=key, url=gateway.url, state_dir=None).flush()  # what exit had no time for
    built = gateway.cli(
        "report", "events", "--app", "frob", "--where", "props.ci=false", "--format", "json"
    )
    assert columns(json.loads(built.stdout), "name", "events", "installations") == [("build", 4, 1)]
    assert columns(gateway.report("adoption", by=["sdk"]), "sdk", "pings") == [("python", 1)]
    assert columns(gateway.report("installs"), "attempts", "completed") == [(1, 1)]
    assert columns(gateway.report("modules"), "module", "events") == [("session", 1)]
