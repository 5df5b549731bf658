"""An app's events outlive their run, however it ends, and no run waits long for them."""

import stat

import pytest

from client.tests.support import (
    answer,
    drip,
    ending,
    hang,
    numbers,
    queued_app_events,
    run_host,
    start_host,
)
from tallygate_emit import _app
from tallygate_emit._queue_folder import QueueFolder
from tests.harness.processes import eventually

OPENING = "app = App('frob', '1', key='made-up-key', url=url, timeout_sec=3600)\n"
HUNG_LOOKUP = "import socket; socket.getaddrinfo = lambda *_: time.sleep(3600)\n"
# Prints how long the exit waited, but for any time by which a busy machine woke it late.
WATCHING_THE_EXIT = """
import atexit, threading
wait, waits = threading.Condition.wait, []
def watched(self, timeout=None):
    began, woken = time.monotonic(), wait(self, timeout)
    if threading.current_thread() is threading.main_thread():
        waits.append(min(timeout, time.monotonic() - began))
    return woken
@atexit.register
def exit_and_tell():
    threading.Condition.wait = watched
    sys.modules["tallygate_emit._process"]._finish_all()
    print(sum(waits))
"""


@pytest.fixture
def leave_unsent(start_app, recorder):
    def leave(wanted, **options):
        recorder.default = answer(503)
        app = start_app(**options)
        for n in wanted:
            app.event("build", n=n)
        assert not app.flush()
        app.close()
        eventually(lambda: not app._courier.get()._is_working)
        recorder.default = answer(200)
        recorder.requests.clear()

    return leave


def test_what_is_unsent_goes_with_the_next_run_as_it_was(
    leave_unsent, start_app, recorder, state_dir
):
    leave_unsent(range(3), version="1.0")
    queued = queued_app_events(state_dir)
    assert {stat.S_IMODE(file.stat().st_mode) for file in state_dir.glob("*/queue/*")} == {0o600}
    start_app(version="2.0")
    eventually(lambda: not any(state_dir.glob("*/queue/*")))
    assert recorder.app_events() == queued[::-1]
    assert [event["app_version"] for event in queued] == ["1.0"] * 3


@pytest.mark.parametrize("options", [{"key": "another-key"}, {"enabled": False}], ids=str)
def test_neither_another_product_nor_a_run_that_is_off_sends_the_queue(
    leave_unsent, start_app, recorder, options
):
    leave_unsent([0])
    start_app(**options).flush()
    assert recorder.requests == []


@pytest.mark.parametrize(
    ("server", "opening"),
    [(hang, ""), (drip, ""), (answer(200), HUNG_LOOKUP)],
    ids=["hung gateway", "dripping gateway", "hung look-up"],
)
def test_exit_waits_under_a_third_of_a_second(recorder, home, server, opening):
    recorder.default = server
    three_apps = (OPENING + "app.event('build', n=0)\n") * 3
    status, printed = ending(start_host(opening + three_apps + WATCHING_THE_EXIT, recorder.url))
    assert status == 0
    assert float(printed) < 0.3
    assert numbers(queued_app_events(home)) == [0, 0, 0]


def test_a_killed_run_loses_nothing(leave_unsent, start_app, recorder):
    leave_unsent([0], state_dir=None)
    recorder.default = hang
    source = OPENING + "app.event('build', n=1); print(flush=True); input()"
    with start_host(source, recorder.url) as host:
        host.stdout.readline()
        eventually(recorder.paths)
        host.kill()
    recorder.default = answer(200)
    recorder.requests.clear()
    assert start_app(state_dir=None).flush()
    assert numbers(recorder.app_events()) == [1, 0]


def test_runs_that_overlap_lose_nothing_and_share_one_installation(start_app, recorder, home):
    taken = []

    def fail_every_other(handler):
        if succeeds := len(recorder.requests) % 2:
            taken.append(handler.body)
        answer(200 if succeeds else 503)(handler)

    recorder.default = fail_every_other
    source = OPENING + "for n in range({0}, {0} + 20): app.event('build', n=n); app.flush()"
    hosts = [start_host(source.format(start), recorder.url) for start in range(0, 80, 20)]
    assert [ending(host) for host in hosts] == [(0, "")] * 4
    eventually(start_app(state_dir=None).flush)
    recorder.requests[:] = [request for request in recorder.requests if request.body in taken]
    events = recorder.app_events()
    assert set(numbers(events)) == set(range(80))
    assert len({event["id"] for event in events}) == 80
    assert len({event["installation_id"] for event in events}) == 1
    assert queued_app_events(home) == []


def test_threads_and_a_forked_child_lose_nothing(start_app, recorder):
    source = f"""{OPENING}
import threading
use = lambda start: [app.event("build", n=n) for n in range(start, start + 30)]
threads = [threading.Thread(target=use, args=(start,)) for start in (0, 30, 60)]
[thread.start() for thread in threads]
if os.fork() == 0:
    use(90)
    os._exit(0 if app.flush() else 1)
assert os.wait()[1] == 0
"""
    run_host(source, recorder.url, "-W", "ignore:This process:DeprecationWarning")
    assert start_app(state_dir=None).flush()
    assert set(numbers(recorder.app_events())) == set(range(120))


def test_a_run_too_short_for_any_answer_still_sends_the_newest(
    leave_unsent, start_app, recorder, state_dir
):
    leave_unsent(range(600))
    recorder.default = hang
    start_app()
    eventually(recorder.paths)
    sent = numbers(recorder.app_events())
    assert sent[0] == 599
    assert 100 < len(sent) < 600 == len(queued_app_events(state_dir))


def test_a_torn_file_costs_only_itself(leave_unsent, start_app, recorder, state_dir):
    leave_unsent(range(4))
    _, empty, torn, _ = sorted(state_dir.glob("*/queue/*"))
    empty.write_bytes(b"")
    torn.write_bytes(torn.read_bytes()[:40] + b"\xff\0")
    assert start_app().flush()
    assert (numbers(recorder.app_events()), list(state_dir.glob("*/queue/*"))) == ([3, 0], [])


def test_the_queue_keeps_the_newest(leave_unsent, state_dir, monkeypatch):
    monkeypatch.setattr(_app, "MAX_QUEUED", 10)
    leave_unsent(range(15))
    assert numbers(queued_app_events(state_dir)) == list(range(5, 15))


@pytest.mark.parametrize("on_disk", [True, False])
def test_the_queue_is_bounded_while_nothing_is_sent(tmp_path, on_disk):
    queue = QueueFolder(tmp_path if on_disk else None, 10)
    for n in range(500):
        queue.put(f"{n:03d}", "{}")
    assert len([*tmp_path.iterdir(), *queue._unwritten]) == 10


@pytest.mark.parametrize(("status", "left"), [(400, []), (401, [7]), (404, [7])])
def test_only_a_refusal_of_the_body_gives_an_event_up(start_app, recorder, state_dir, status, left):
    recorder.default = answer(status)
    (app := start_app()).event("build", n=7)
    assert app.flush() == (not left)
    assert numbers(queued_app_events(state_dir)) == left
