"""What an app's event holds, and what turns an app off."""

import uuid

import pytest

from client.tests.support import answer, numbers, queued_app_events
from tallygate_emit import _machine
from tests.harness.processes import eventually


def test_an_event_has_the_native_shape(start_app, recorder, clock):
    clock.now = 1777293014.25
    (app := start_app()).event("build", cached=True, name="docs", seconds=1.5)
    assert app.flush()
    (event,) = recorder.app_events()
    assert recorder.requests[0].headers["X-App-Key"] == "made-up-key"
    ids = {uuid.UUID(event.pop(field)) for field in ("id", "installation_id", "session_id")}
    assert [each.version for each in ids] == [4, 4, 4]
    assert event == {
        "name": "build",
        "time": "2026-04-27T12:30:14.250Z",
        "app_version": "1.2.0",
        "os": _machine.os_name(),
        "arch": _machine.arch(),
        "library": "tallygate-emit",
        "props": {"ci": False, "cached": True, "name": "docs", "seconds": 1.5},
    }


@pytest.mark.parametrize(
    ("error", "sent"),
    [
        (PermissionError("secret plans"), "PermissionError"),
        (TimeoutError, "TimeoutError"),
        ("E_CONFIG", "E_CONFIG"),
        (127, "127"),
        ("cannot open the secret plans", "unknown"),
        (None, "unknown"),
    ],
)
def test_an_error_is_sent_as_its_type_alone(start_app, recorder, error, sent):
    (app := start_app()).error(error)
    app.error(error, "build", cached=True)
    assert app.flush()
    events = {(event["name"], event["error"]) for event in recorder.app_events()}
    assert events == {("error", sent), ("build", sent)}
    assert "secret" not in recorder.everything()


def test_what_is_private_reaches_neither_the_disk_nor_the_wire(start_app, recorder, state_dir):
    recorder.default = answer(503)
    app = start_app()
    app.event("open /home/ada/plans", file="/home/ada/plans", by={"who": "ada@mail.example"}, n=1)
    assert not app.flush()
    assert numbers(queued := queued_app_events(state_dir)) == [1]
    for private in ("ada/", "ada@"):
        assert private not in str(queued) + recorder.everything()


def test_the_installation_lasts_and_is_one_products_own(start_app, recorder):
    for name, key in [("frob", "key-a"), ("frob", "key-a"), ("frob", "key-b"), ("glim", "key-c")]:
        (app := start_app(name, key=key, state_dir=None)).event("build")
        assert app.flush()
    for field, pattern in [("installation_id", [0, 0, 2, 3]), ("session_id", [0, 1, 2, 3])]:
        ids = [event[field] for event in recorder.app_events()]
        assert [ids.index(each) for each in ids] == pattern


def test_without_a_folder_it_sends_from_memory_and_claims_no_installation(
    start_app, recorder, home
):
    home.write_text("a file, in which not even root can make a folder")
    recorder.default = answer(503)
    (app := start_app()).event("build", n=0)
    assert not app.flush()
    recorder.default = answer(200)
    recorder.requests.clear()
    assert app.flush()
    app.event("build", n=1)
    assert app.flush()
    assert numbers(recorder.app_events()) == [0, 1]
    assert {event["installation_id"] for event in recorder.app_events()} == {None}


@pytest.mark.parametrize(
    ("name", "value", "marked"),
    [("CI", "true", True), ("TF_BUILD", "True", True), ("CI", "false", False), ("CI", "", False)],
)
def test_ci_runs_are_marked(start_app, recorder, monkeypatch, name, value, marked):
    monkeypatch.setenv(name, value)
    (app := start_app()).event("build")
    assert app.flush()
    assert recorder.app_events()[0]["props"] == {"ci": marked}


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"DO_NOT_TRACK": "1"}, {}),
        ({"FROB_TELEMETRY": "off"}, {}),
        ({"FROB_TELEMETRY": " FALSE"}, {}),
        ({"MY_TOOL_JS_TELEMETRY": "0"}, {"name": "my-tool.js"}),
        ({"FROB_TELEMETRY": "on"}, {"enabled": False}),
        ({}, {"key": None}),
        ({}, {"key": "two\nlines"}),
        ({}, {"url": None}),
    ],
    ids=str,
)
def test_when_off_it_sends_and_writes_nothing(
    start_app, recorder, home, monkeypatch, variables, options
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    (app := start_app(**options)).event("build")
    app.error(OSError())
    assert (app.flush(), recorder.requests, home.exists()) == (False, [], False)


def test_no_other_products_variable_counts(start_app, recorder, monkeypatch, unused_address):
    for name in ("AXONFLOW_TELEMETRY", "LOWKEY_TELEMETRY", "GLIM_TELEMETRY"):
        monkeypatch.setenv(name, "off")
    for name in ("ANALYTICS_BASE_URL", "LOWKEY_TELEMETRY_URL", "AXONFLOW_CHECKPOINT_URL"):
        monkeypatch.setenv(name, f"http://{unused_address}")
    (app := start_app()).event("build", n=0)
    assert app.flush()
    assert numbers(recorder.app_events()) == [0]


def test_a_long_run_sends_by_itself_and_tries_again(start_app, recorder, clock, state_dir):
    app = start_app()
    assert app.flush()
    recorder.default = answer(503)
    app.event("build", n=0)
    eventually(lambda: setattr(clock, "now", clock.now + 5) or recorder.requests)
    recorder.default = answer(200)
    eventually(lambda: setattr(clock, "now", clock.now + 5) or not any(state_dir.glob("*/*/*")))
    assert len({request.body for request in recorder.requests}) == 1 < len(recorder.requests)


def test_not_even_a_flush_comes_before_retry_after(start_app, recorder, clock):
    recorder.default = answer(429, Retry_After=600)
    (app := start_app()).event("build")
    assert not app.flush()
    recorder.default = answer(200)
    assert (app.flush(), len(recorder.requests)) == (False, 1)
    clock.now += 600
    assert (app.flush(), len(recorder.requests)) == (True, 2)
