import json
import platform
import re
import uuid

import pytest

from client.tests.support import PATIENT, answer, hang
from tallygate_emit import Install
from tests.harness.processes import eventually

FINGERPRINT = "0123456789abcdef0123456789abcdef"
WHOLE_RUN = ["/v1/config", "/v1/install", "/v1/install", "/v1/ingest"]


@pytest.fixture
def make(recorder, clock):
    defaults = {"url": recorder.url, "method": "curl", "clock": clock} | PATIENT
    return lambda **options: Install("0.6.0", **defaults | options)


@pytest.fixture
def run(make, recorder):
    """Runs a whole install, and returns the paths that it asked for."""

    def whole(*events, **options):
        recorder.requests.clear()
        with make(**options) as install:
            for name, props in events:
                install.event(name, **props)
        install.flush()
        return recorder.paths()

    return whole


def events_in(recorder):
    (batch,) = recorder.bodies("/v1/ingest")
    return batch["events"]


def test_an_install_sends_two_beacons_and_then_one_batch(make, recorder, clock, monkeypatch):
    for name, value in {"system": "Linux", "machine": "aarch64", "release": "6.1.9-aws"}.items():
        monkeypatch.setattr(platform, name, lambda value=value: value)
    clock.now = 1777293014
    with make(method="unknown") as install:
        assert install.flush()
        clock.now += 12.5
        install.event("install.pack_selected", pack="basic")
        install.event("install.method_selected", method="cfn", region="us-east-1")
        assert recorder.paths() == WHOLE_RUN[:2]
    assert install.flush()

    assert recorder.paths() == WHOLE_RUN
    (started, completed), (batch,) = recorder.bodies("/v1/install"), recorder.bodies("/v1/ingest")
    install_id = started["install_id"]
    assert uuid.UUID(install_id).version == 4
    agent = {"version": "0.6.0", "channel": "stable", "os": "linux", "arch": "arm64"}
    shared = {
        "sent_at": "2026-04-27T12:30:26Z",
        "install_id": install_id,
        "machine_id": started["machine_id"],
        "agent": agent | {"os_version": "6.1"},
        "is_test": False,
    }
    assert completed == shared | {
        "schema": "lowkey.install.v1",
        "install_method": "cfn",
        "outcome": "completed",
        "duration_ms": 12500,
        "failure_step": None,
        "failure_class": None,
    }
    first = {"sent_at": "2026-04-27T12:30:14Z", "install_method": "unknown", "duration_ms": 0}
    assert started == completed | first | {"outcome": "started"}
    choices = {"method": "cfn", "region": "us-east-1"}
    assert [tuple(event.values()) for event in batch.pop("events")] == [
        (first["sent_at"], "install.started", {"method": "unknown"}),
        (shared["sent_at"], "install.pack_selected", {"pack": "basic"}),
        (shared["sent_at"], "install.method_selected", choices),
        (shared["sent_at"], "install.completed", choices | {"pack": "basic", "duration_ms": 12500}),
    ]
    assert batch == shared | {"schema": "lowkey.telemetry.v1", "session_id": install_id}


@pytest.mark.parametrize(
    ("error", "failure_class", "exit_code"),
    [
        (PermissionError("secret"), "PermissionError", 1),
        (SystemExit(3), "exit_3", 3),
        (SystemExit("secret"), "exit_1", 1),
        (KeyboardInterrupt(), "exit_130", 130),
        (SystemExit(0), None, None),
        (SystemExit(), None, None),
    ],
    ids=repr,
)
def test_an_exception_is_reported_and_passes_on(make, recorder, error, failure_class, exit_code):
    install = make()

    def installer():
        with install:
            install.step("download")
            install.step("x" * 70)
            raise error

    with pytest.raises(type(error)) as raised:
        installer()
    assert (raised.value, error.__context__, raised.traceback[-1].name) == (
        error,
        None,
        "installer",
    )
    assert install.flush()
    _, last = recorder.bodies("/v1/install")
    outcome, step = ("failed", "x" * 64) if failure_class else ("completed", None)
    assert (last["outcome"], last["failure_step"]) == (outcome, step)
    assert last["failure_class"] == failure_class
    event = events_in(recorder)[-1]
    assert (event["name"], event["props"].get("exit_code")) == (f"install.{outcome}", exit_code)
    assert "secret" not in recorder.everything()


def test_fail_ends_the_install_once(make, recorder):
    with make() as install:
        install.fail(2)
    assert install.flush()
    assert recorder.paths() == WHOLE_RUN
    last = recorder.bodies("/v1/install")[-1]
    assert (last["failure_step"], last["failure_class"]) == ("unknown", "exit_2")


@pytest.mark.parametrize("status", [302, 429, 503])
def test_nothing_is_tried_twice(run, recorder, status):
    recorder.default = answer(status, Retry_After=0, Location="/moved")
    assert run() == WHOLE_RUN


@pytest.mark.parametrize(("name", "value"), [("LOWKEY_TELEMETRY", "0"), ("DO_NOT_TRACK", "1")])
def test_an_opt_out_sends_and_writes_nothing(run, home, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert (run(("first_run", {})), home.exists()) == ([], False)


def test_the_opt_out_file_is_obeyed(run, home):
    (marker := home / ".lowkey/telemetry-off").parent.mkdir(parents=True)
    marker.touch()
    assert (run(), list(home.iterdir())) == ([], [marker.parent])
    marker.unlink()
    assert run() == WHOLE_RUN


@pytest.mark.parametrize(("name", "value"), [("LOWKEY_TELEMETRY", "1"), ("DO_NOT_TRACK", "0")])
def test_the_opposite_values_leave_it_on(run, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert run() == WHOLE_RUN


def test_the_variable_is_a_base_url_and_outranks_the_caller(run, recorder, monkeypatch):
    monkeypatch.setenv("LOWKEY_TELEMETRY_URL", f"{recorder.url}/under/")
    assert run() == [f"/under{path}" for path in WHOLE_RUN]


@pytest.mark.parametrize(("argument", "variable"), [(True, ""), (False, "true")])
def test_test_mode_marks_every_envelope(run, recorder, monkeypatch, argument, variable):
    monkeypatch.setenv("TEST_MODE", variable)
    run(test=argument)
    assert [json.loads(request.body)["is_test"] for request in recorder.requests[1:]] == [True] * 3


@pytest.mark.parametrize(
    ("path", "text", "shape"),
    [
        ("etc/machine-id", FINGERPRINT, "sha256:[0-9a-f]{64}"),
        ("var/lib/dbus/machine-id", FINGERPRINT, "sha256:[0-9a-f]{64}"),
        ("etc/machine-id", "uninitialized", "fallback:[0-9a-f-]{36}"),
    ],
)
def test_the_machine_id_lasts_and_is_never_the_fingerprint(
    run, recorder, put_file, path, text, shape
):
    put_file(path, f"{text}\n")
    beacons = []
    for _ in range(2):
        run()
        beacons += recorder.bodies("/v1/install")
    (machine_id,) = {beacon["machine_id"] for beacon in beacons}
    assert re.fullmatch(shape, machine_id)
    assert len({beacon["install_id"] for beacon in beacons}) == 2
    assert text not in recorder.everything()


def test_props_are_flat_and_within_their_limits(run, recorder):
    edges = {"k" * 40: "v" * 500, "k" * 41: 1, "long": "v" * 501, "name": {"a": [1, object()]}}
    run(("feature.used", edges), ("first_run", {f"k{n}": n for n in range(21)}), ("n" * 65, {}))
    assert [event["props"] for event in events_in(recorder)[1:-1]] == [
        {"k" * 40: "v" * 500, "name": '{"a":[1]}'},
        {f"k{n}": n for n in range(20)},
    ]


@pytest.mark.parametrize(
    "config", [{"enabled": False}, {"sample_rate": 0}], ids=["kill switch", "sampled out"]
)
def test_the_config_can_stop_every_send(run, recorder, config):
    recorder.answers["/v1/config"] = answer(200, config)
    assert run() == ["/v1/config"]


def test_dropped_events_are_left_out_and_an_empty_batch_is_not_sent(run, recorder):
    dropped = ["install.started", "install.completed", "first_run"]
    recorder.answers["/v1/config"] = answer(200, {"dropped_events": dropped, "newer_field": 1})
    assert run(("first_run", {})) == WHOLE_RUN[:3]
    run(("first_run", {}), ("feature.used", {}))
    assert [event["name"] for event in events_in(recorder)] == ["feature.used"]


@pytest.mark.parametrize(
    "reply",
    [
        answer(503, {"enabled": False}),
        answer(200, b"<html>"),
        answer(200, [False]),
        answer(200, {"enabled": 0, "sample_rate": "0", "dropped_events": 1, "ttl_sec": None}),
    ],
    ids=["error", "html", "array", "mistyped"],
)
def test_an_unusable_config_means_the_defaults(run, recorder, reply):
    recorder.answers["/v1/config"] = reply
    assert run() == WHOLE_RUN


def test_a_config_that_never_comes_means_the_defaults(make, recorder):
    recorder.answers["/v1/config"] = hang
    with make(timeout_sec=2):
        pass
    assert eventually(lambda: "/v1/ingest" in recorder.paths())


def test_the_config_is_cached_between_installs_for_as_long_as_it_says(run, recorder, clock):
    recorder.answers["/v1/config"] = answer(200, {"enabled": False, "ttl_sec": 60})
    assert run() == ["/v1/config"]
    recorder.answers["/v1/config"] = answer(503)
    clock.now += 59
    assert run() == []
    clock.now += 1
    assert run() == WHOLE_RUN


def test_a_long_install_asks_again_before_it_ends(make, recorder, clock):
    with make() as install:
        assert install.flush()
        recorder.answers["/v1/config"] = answer(200, {"enabled": False})
        clock.now += 300
    assert not install.flush()
    assert recorder.paths() == ["/v1/config", "/v1/install", "/v1/config"]
