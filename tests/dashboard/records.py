"""A few records on known days, whose figures can be worked out by hand."""

from datetime import UTC, date, datetime, timedelta

from tests.harness import bodies
from tests.harness.apps import App, native_event

MARKUP = "<img src=x onerror=alert(1)>\"'&"
KEY = "made-up-key-of-frob"
FORMULA = "=1+2"
ERROR_CODES = [f"E{n:02}" for n in range(11)]
# Days on which something else arrives, so that the days before the last 30 can be compared with.
_KEEPING_COVERED = (70, 60, 50, 31, 12)
_TODAY = datetime.now(UTC).date()


def day(age: int) -> date:
    return _TODAY - timedelta(age)


def send(gateway):
    pings = [
        *(bodies.ping() for _ in range(3)),
        bodies.ping(sdk="go", sdk_version=MARKUP, os=None),
        bodies.ping(sdk="java", sdk_version=FORMULA),
        bodies.ping(stream="sandbox", license_tier="Gold"),
    ]
    beacons = [
        _beacon(2, "1.0", "completed", duration_ms=60_000),
        _beacon(2, "1.0", "completed", duration_ms=120_000),
        _beacon(3, "1.0", "completed", duration_ms=90_000),
        _beacon(20, MARKUP, "failed", failure_step=MARKUP, failure_class="exit_1"),
        _beacon(40, "0.9", "completed", duration_ms=180_000),
        _beacon(40, "0.9", "failed"),
        *(_beacon(age, "0.9", "started", is_test=True) for age in _KEEPING_COVERED),
    ]
    memory = bodies.properties(module="memory", loopStage="module_event", password="made-up")
    events = [
        _event(2, "a", sessionId="0" * 24),
        _event(2, "b", properties=memory),
        _event(20, "c", appVersion=MARKUP),
        _event(40, "a"),
        _event(40, "d"),
        *(_event(age, "a") for age in _KEEPING_COVERED),
        *(
            _event(2, "a", eventName="error_occurred", properties=bodies.properties(code=code))
            for code in ERROR_CODES
        ),
    ]
    for path, sent in (("/v1/ping", pings), ("/v1/install", beacons), ("/collect", [events])):
        for body in sent:
            assert gateway.post(path, body).status in (200, 204)
    assert gateway.post("/v1/ping", bodies.ping(sdk="<b>cobol")).reason == "off_allowlist"
    _send_of_an_app(App(gateway, "frob", KEY))
    App(gateway, "quiet")


def _send_of_an_app(app):
    """Three installations, of which two come back a week later and one gets as far as deploying."""

    def did(age, name, second=0, **more):
        return native_event(name=name, time=f"{day(age)}T12:00:0{second}Z", **more)

    built = {"cached": True, MARKUP: MARKUP}
    for installation, version, events in (
        ("x", "2.0", [did(15, "init"), did(8, "build", props=built), did(8, "deploy", 1)]),
        ("y", "2.0", [did(15, "init"), did(8, "build", props={"cached": False}, error="Timeout")]),
        ("z", MARKUP, [did(15, MARKUP), *(did(15, "lint", props={"ms": n}) for n in range(11))]),
    ):
        assert app.send(*events, installation_id=installation, app_version=version).status == 200


def _beacon(age, version, outcome, **more):
    agent = bodies.agent(version=version)
    return bodies.beacon(sent_at=f"{day(age)}T12:00:00Z", agent=agent, outcome=outcome, **more)


def _event(age, installation, **more):
    return bodies.event(occurredAt=f"{day(age)}T12:00:00Z", installationId=installation, **more)
