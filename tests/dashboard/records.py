"""A few records on known days, whose figures can be worked out by hand."""

from datetime import UTC, date, datetime, timedelta

from tests.harness import bodies

MARKUP = "<img src=x onerror=alert(1)>\"'&"
FORMULA = "=1+2"
ERROR_CODES = [f"E{n:02}" for n in range(11)]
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
    ]
    memory = bodies.properties(module="memory", loopStage="module_event")
    events = [
        _event(2, "a", sessionId="0" * 24),
        _event(2, "b", properties=memory),
        _event(20, "c", appVersion=MARKUP),
        _event(40, "a"),
        _event(40, "d"),
        *(
            _event(2, "a", eventName="error_occurred", properties=bodies.properties(code=code))
            for code in ERROR_CODES
        ),
    ]
    for path, sent in (("/v1/ping", pings), ("/v1/install", beacons), ("/collect", [events])):
        for body in sent:
            assert gateway.post(path, body).status in (200, 204)
    assert gateway.post("/v1/ping", bodies.ping(sdk="<b>cobol")).reason == "off_allowlist"


def _beacon(age, version, outcome, **more):
    agent = bodies.agent(version=version)
    return bodies.beacon(sent_at=f"{day(age)}T12:00:00Z", agent=agent, outcome=outcome, **more)


def _event(age, installation, **more):
    return bodies.event(occurredAt=f"{day(age)}T12:00:00Z", installationId=installation, **more)
