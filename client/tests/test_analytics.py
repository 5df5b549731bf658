"""What an analytics event holds, and when it is sent."""

import re
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest

from client.tests.support import HOUR, answer, numbers, saved_events
from tallygate_emit._schedule import Schedule
from tests.harness.processes import eventually


def use(analytics, count, start=0):
    for n in range(start, start + count):
        analytics.feature_used("session", n=n)


def test_an_event_has_the_contracts_shape(start_analytics, recorder, clock):
    clock.now = 1777293014.25
    analytics = start_analytics(deployment_mode="docker", commit_hash="4f2a9c1")
    attribution = {"owner_module": "always_on", "executionKind": "subagent"}
    analytics.feature_used(
        "session", "loop_end", outcome="success", tokens=2**53 + 1, **attribution
    )
    assert analytics.flush()
    (event,) = recorder.events()
    assert recorder.requests[0].headers["Content-Type"] == "application/json"
    assert uuid.UUID(event.pop("eventId")).version == 4
    assert event.pop("installationId") != event.pop("instanceId")
    assert event == {
        "schemaVersion": "analytics.v2",
        "eventName": "feature_used",
        "occurredAt": "2026-04-27T12:30:14.250Z",
        "deploymentMode": "docker",
        "commitHash": "4f2a9c1",
        "appVersion": "1.4.0",
        "platform": sys.platform,
        "properties": {
            "module": "session",
            "loopStage": "loop_end",
            "ownerModule": "always_on",
            "executionKind": "subagent",
            "outcome": "success",
            "tokens": 2**53 + 1,
        },
    }


def test_ids_last_across_starts_and_sessions_are_hashed(start_analytics, recorder, home):
    elsewhere = {"state_dir": home / "other"}
    for options, key in [({}, "/home/ada"), ({}, "/home/ada"), ({}, 7), (elsewhere, "/home/ada")]:
        analytics = start_analytics(**options)
        analytics.feature_used("session", session=key)
        assert analytics.flush()
    for field, pattern in [
        ("installationId", [0, 0, 0, 3]),
        ("instanceId", [0, 0, 0, 3]),
        ("sessionId", [0, 0, 2, 3]),
    ]:
        ids = [event[field] for event in recorder.events()]
        assert [ids.index(each) for each in ids] == pattern
        assert all(re.fullmatch("[0-9a-f]{24}", each) for each in ids)


def test_a_callers_id_is_hashed_only_if_it_is_no_plain_word(start_analytics, recorder):
    analytics = start_analytics(installation_id="site-7", instance_id="/srv/worker")
    use(analytics, 1)
    assert analytics.flush()
    (event,) = recorder.events()
    assert event["installationId"] == "site-7"
    assert re.fullmatch("[0-9a-f]{24}", event["instanceId"])


def test_full_batches_go_at_once_and_the_rest_when_the_interval_is_up(
    start_analytics, recorder, clock
):
    use(start_analytics(flush_interval_sec=HOUR), 45)
    eventually(lambda: len(recorder.requests) == 2)
    clock.now += HOUR
    eventually(lambda: len(recorder.requests) == 3)
    assert [len(batch) for batch in recorder.bodies("/collect")] == [20, 20, 5]
    assert numbers(recorder.events()) == list(range(45))


@pytest.mark.parametrize(
    ("queued", "now", "wait_sec"),
    [(1, 100, 5), (19, 104, 1), (19, 105, 0), (20, 100, 0), (1, 0, 0)],
)
def test_when_a_batch_is_due(queued, now, wait_sec):
    schedule = Schedule(flush_interval_sec=5)
    schedule.filling_since = 100
    assert schedule.wait_sec(queued, now, hurried=False) == wait_sec


def test_backoff_doubles_up_to_five_minutes_and_starts_over_after_a_success():
    schedule = Schedule(flush_interval_sec=5)
    for _ in range(2):
        for ceiling in (1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300):
            schedule.failed(0, retry_after_sec=0)
            assert ceiling / 2 <= schedule.wait_sec(100, 0, hurried=False) <= ceiling
            assert schedule.wait_sec(1, ceiling, hurried=False) == 0
        schedule.succeeded()


@pytest.mark.parametrize("status", [301, 302, 307, 401, 404, 408, 429, 500, 503])
def test_a_failed_batch_comes_again_unchanged(start_analytics, recorder, clock, status):
    recorder.answers["/collect"] = answer(status, Location="/moved")
    use(analytics := start_analytics(), 3)
    assert not analytics.flush()
    recorder.answers["/collect"] = answer(202)
    assert analytics.flush()
    assert recorder.paths() == ["/collect"] * 2
    assert recorder.requests[0].body == recorder.requests[1].body


def test_the_retry_comes_by_itself_after_the_backoff(start_analytics, recorder, clock, state_dir):
    recorder.default = answer(503)
    use(start_analytics(), 20)
    eventually(lambda: saved_events(state_dir))
    assert len(recorder.requests) == 1
    recorder.default = answer(200)
    clock.now += 1
    eventually(lambda: not any(state_dir.glob("*.jsonl")))
    assert numbers(recorder.events()) == [*range(20), *range(20)]


@pytest.mark.parametrize(
    ("header", "wait_sec"),
    [
        (lambda _: 600, 600),
        (lambda now: formatdate(now + 600, usegmt=True), 600),
        (lambda _: 10**30, HOUR),
    ],
    ids=["seconds", "date", "absurd"],
)
def test_not_even_a_flush_comes_before_retry_after(
    start_analytics, recorder, clock, header, wait_sec
):
    recorder.default = answer(429, Retry_After=header(clock.now))
    use(analytics := start_analytics(), 1)
    assert not analytics.flush()
    recorder.default = answer(200)
    clock.now += wait_sec - 61
    assert (analytics.flush(), len(recorder.requests)) == (False, 1)
    clock.now += 61
    assert (analytics.flush(), len(recorder.requests)) == (True, 2)


@pytest.mark.parametrize("header", ["soon", "-5", "nan", ""])
def test_an_unreadable_retry_after_is_ignored(start_analytics, recorder, header):
    recorder.default = answer(503, Retry_After=header)
    use(analytics := start_analytics(), 1)
    assert not analytics.flush()
    recorder.default = answer(200)
    assert analytics.flush()


@pytest.mark.parametrize("status", [400, 413, 422])
def test_a_refusal_for_good_costs_only_the_event_at_fault(start_analytics, recorder, status):
    taken = []

    def refuse_the_seventh(handler):
        batch = numbers(recorder.bodies("/collect")[-1])
        taken.extend([] if 7 in batch else batch)
        answer(status if 7 in batch else 200)(handler)

    recorder.default = refuse_the_seventh
    use(analytics := start_analytics(), 30)
    assert analytics.flush()
    assert taken == [n for n in range(30) if n != 7]


def test_threads_lose_and_repeat_nothing(start_analytics, recorder):
    analytics = start_analytics()
    with ThreadPoolExecutor(8) as pool:
        pool.map(lambda start: use(analytics, 50, start), range(0, 400, 50))
    assert analytics.flush()
    assert sorted(numbers(recorder.events())) == list(range(400))


def test_the_variable_is_a_base_url_and_outranks_the_caller(start_analytics, recorder, monkeypatch):
    monkeypatch.setenv("ANALYTICS_BASE_URL", f"{recorder.url}/under")
    use(analytics := start_analytics(), 1)
    assert analytics.flush()
    assert recorder.paths() == ["/under/collect"]


def test_do_not_track_sends_and_writes_nothing(start_analytics, recorder, home, monkeypatch):
    monkeypatch.setenv("DO_NOT_TRACK", "1")
    use(analytics := start_analytics(), 20)
    analytics.close()
    assert (analytics.flush(), recorder.requests, home.exists()) == (False, [], False)
