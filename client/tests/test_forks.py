"""A forked child starts afresh: it inherits no lock, no queue and no install."""

import pytest

from client.tests.support import answer, numbers, run_host, saved_events

# Python 3.12 warns of any fork beside a thread, whoever started it.
QUIET_FORKS = ("-W", "ignore:This process:DeprecationWarning")
FAMILY = """
    analytics = Analytics("tool", "1", url=url, flush_interval_sec=3600, timeout_sec=60)
    analytics.feature_used("session", n=0)
    if os.fork() == 0:
        analytics.feature_used("session", n=1)
        sys.exit()
    assert os.wait()[1] == 0
    analytics.feature_used("session", n=2)
"""


def test_parent_and_child_each_send_their_own_events(recorder):
    run_host(FAMILY, recorder.url, *QUIET_FORKS)
    assert [numbers(batch) for batch in recorder.bodies("/collect")] == [[1], [0, 2]]


def test_parent_and_child_both_save(recorder, home):
    recorder.default = answer(503)
    run_host(FAMILY, recorder.url, *QUIET_FORKS)
    assert set(numbers(saved_events(home / ".cache/tallygate/apps/tool"))) == {0, 1, 2}


def test_a_child_forked_while_another_thread_is_inside_an_emitter_does_not_hang(recorder):
    source = """
        import threading
        inside, leave = threading.Event(), threading.Event()

        def clock():  # the queue reads it under its lock, the second time
            if threading.current_thread().name == "busy" and next(readings):
                inside.set()
                leave.wait()
            return time.time()

        readings = iter([False, True, False])
        analytics = Analytics("tool", "1", url=url, clock=clock, timeout_sec=60)
        use = lambda n: analytics.feature_used("session", n=n)
        threading.Thread(target=use, args=(0,), name="busy").start()
        inside.wait()
        if os.fork() == 0:
            use(1)
            os._exit(0 if analytics.flush() else 1)
        assert os.wait()[1] == 0
        leave.set()
    """
    run_host(source, recorder.url, *QUIET_FORKS)
    assert numbers(recorder.events()) == [1, 0]


def test_a_child_repeats_neither_the_ping_nor_the_install(recorder):
    source = """
        heartbeat = Heartbeat("sdk", "python", "1", url=url, timeout_sec=60)
        heartbeat.beat()
        with Install("1", url=url, timeout_sec=60) as install:
            if os.fork() == 0:
                heartbeat.beat(), heartbeat.flush(), install.flush()
                sys.exit(1)
            os.wait()
    """
    run_host(source, recorder.url, *QUIET_FORKS)
    assert [b["outcome"] for b in recorder.bodies("/v1/install")] == ["started", "completed"]
    assert len(recorder.bodies("/v1/ping")) == len(recorder.bodies("/v1/ingest")) == 1


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_multiprocessing_child_delivers_before_it_ends(recorder, method):
    source = f"""
        import multiprocessing
        work = "import tallygate_emit as t; t.Analytics('a', '1', **o).feature_used('ui', n=1)"
        scope = {{"o": {{"url": url, "timeout_sec": 60}}}}
        multiprocessing.get_context({method!r}).Process(target=exec, args=(work, scope)).start()
    """
    run_host(source, recorder.url, *QUIET_FORKS)
    assert numbers(recorder.events()) == [1]
