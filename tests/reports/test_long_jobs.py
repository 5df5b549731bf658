"""Long reads go in slices and give way to ingest, and lose nothing by it."""

import pytest

from tallygate_server.store import throttle
from tests.harness import bodies


@pytest.mark.slow
def test_a_day_of_several_slices_is_counted_exactly(start_gateway):
    gateway = start_gateway()
    template = bodies.event(occurredAt="2026-01-05T12:00:00Z")
    for start in range(0, 105_000, 3500):
        events = [
            template | {"eventId": str(n), "installationId": str(n % 70_001)}
            for n in range(start, start + 3500)
        ]
        assert gateway.post("/collect", events).json()["stored"] == 3500

    assert gateway.report("modules", "2026-01-05", "2026-01-05") == [
        {"module": "session", "events": 105_000, "installations": 70_001}
    ]


@pytest.mark.parametrize(
    ("rows_per_sec", "share_paused"), [(0, 0), (100, 0.05), (1500, 0.75), (50_000, 0.75)]
)
def test_a_job_pauses_by_how_busy_ingest_is(rows_per_sec, share_paused, monkeypatch):
    now = paused = 0.0
    with monkeypatch.context() as patch:
        patch.setattr(throttle.time, "monotonic", lambda: now)
        job = throttle.Throttle(lambda: int(now * rows_per_sec))
        for _ in range(1000):
            now += 0.01
            seconds = job.pause_sec()
            now, paused = now + seconds, paused + seconds
    assert paused / now == pytest.approx(share_paused, abs=0.01)
