"""Analytics events that outlive their process."""

import json
import stat

import pytest

from client.tests.support import answer, ending, hang, numbers, run_host, saved_events, start_host
from tallygate_emit import _files
from tests.harness.processes import eventually


@pytest.fixture
def leave_unsent(start_analytics, recorder):
    def leave(wanted, **options):
        recorder.default = answer(503)
        analytics = start_analytics(**options)
        for n in wanted:
            analytics.feature_used("session", n=n)
        analytics.close()
        recorder.default = answer(200)
        recorder.requests.clear()

    return leave


def test_what_is_unsent_goes_at_the_next_start_and_then_no_more(
    leave_unsent, start_analytics, recorder, state_dir
):
    leave_unsent(range(5))
    saved = saved_events(state_dir)
    assert numbers(saved) == list(range(5))
    assert stat.S_IMODE((state_dir / "queue.jsonl").stat().st_mode) == 0o600
    start_analytics()
    eventually(lambda: not any(state_dir.glob("*.jsonl")))
    assert start_analytics().flush()
    assert recorder.events() == saved


def test_damaged_lines_cost_only_themselves(leave_unsent, start_analytics, recorder, state_dir):
    leave_unsent(range(3))
    first, second, third = (file := state_dir / "queue.jsonl").read_bytes().splitlines()
    older = json.dumps({"schemaVersion": "analytics.v1", "eventId": "1", "projectPath": "/a/b"})
    damage = [b"\xff\0", b"[]", b"7", b"{}", b"[" * 5000, older.encode()]
    file.write_bytes(b"\n".join([first, *damage, second, third[:-30]]))
    leave_unsent([3])
    assert start_analytics().flush()
    assert numbers(recorder.events()) == [0, 1, 3]


def test_the_queue_and_its_file_keep_the_newest(leave_unsent, state_dir):
    leave_unsent(range(15), max_queued=10)
    assert numbers(saved_events(state_dir)) == list(range(5, 15))
    leave_unsent(range(15, 18), max_queued=10)
    assert numbers(saved_events(state_dir)) == list(range(8, 18))


def test_a_process_killed_after_restoring_loses_nothing(leave_unsent, recorder, state_dir):
    leave_unsent(range(5))
    recorder.default = hang
    source = f"Analytics('tool', '1', url=url, state_dir={str(state_dir)!r}); input()"
    with start_host(source, recorder.url) as host:
        eventually(recorder.paths)
        host.kill()
    assert numbers(saved_events(state_dir)) == list(range(5))


def test_processes_that_share_a_file_lose_nothing(recorder, start_analytics, home):
    recorder.default = answer(503)
    source = """
        analytics = Analytics("tool", "1", url=url)
        for n in range({0}, {0} + 30):
            analytics.feature_used("session", n=n)
            analytics.flush()
    """
    hosts = [start_host(source.format(start), recorder.url) for start in range(0, 150, 30)]
    assert [ending(host) for host in hosts] == [(0, "")] * 5
    saved = saved_events(home / ".cache/tallygate/apps/tool")
    assert set(numbers(saved)) == set(range(150))
    assert len({event["installationId"] for event in saved}) == 1


def test_delivering_ones_own_events_leaves_anothers_in_the_file(
    leave_unsent, start_analytics, recorder, state_dir
):
    recorder.default = answer(503)
    (survivor := start_analytics()).feature_used("session", n=0)
    assert not survivor.flush()
    leave_unsent([1])
    survivor.close()
    eventually(lambda: 0 not in numbers(saved_events(state_dir)))
    assert numbers(saved_events(state_dir)) == [1]


def test_a_process_that_keeps_the_lock_neither_holds_up_another_nor_costs_it_events(
    leave_unsent, start_analytics, recorder, state_dir
):
    leave_unsent([0])
    recorder.default = answer(503)
    source = f"""
        analytics = Analytics("tool", "1", url=url, state_dir={str(state_dir)!r}, timeout_sec=0.5)
        analytics.feature_used("session", n=1)
    """
    with _files.turn_at(state_dir / "queue.jsonl", 60):
        run_host(source, recorder.url)
    assert any(state_dir.glob("queue.*.jsonl"))
    recorder.default = answer(200)
    recorder.requests.clear()
    start_analytics()
    eventually(lambda: not any(state_dir.glob("*.jsonl")))
    assert set(numbers(recorder.events())) == {0, 1}


def test_an_event_after_close_waits_in_the_file(start_analytics, recorder, state_dir):
    (analytics := start_analytics()).close()
    analytics.feature_used("session", n=0)
    assert (numbers(saved_events(state_dir)), recorder.requests) == ([0], [])


def test_it_sends_without_a_folder_to_write_in(start_analytics, recorder, home):
    home.write_text("a file, in which not even root can make a folder")
    recorder.default = answer(503)
    (analytics := start_analytics()).feature_used("session", n=0)
    assert not analytics.flush()
    recorder.default = answer(200)
    assert analytics.flush()
    assert numbers(recorder.events()) == [0, 0]
