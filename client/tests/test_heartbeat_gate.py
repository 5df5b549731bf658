"""When a ping is sent: the stamp file and the gate in memory."""

import os
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from client.tests.support import DAY, HOUR, PATIENT, answer, ending, hang, start_host
from tallygate_emit import Heartbeat, _stamp
from tests.harness.processes import eventually

HOST = "Heartbeat('sdk', 'python', '1', url=url, timeout_sec=60).beat()"


@pytest.fixture
def stamp(home):
    return home / ".cache/axonflow/python-telemetry-last-sent"


@pytest.fixture
def pings_after(recorder, clock):
    """Moves the clock, beats with a new Heartbeat, and counts the pings so far."""

    def beat(seconds, kind="sdk", name="python", *, restart=False):
        clock.now += seconds
        if restart:
            _stamp._gates.clear()
        heartbeat = Heartbeat(kind, name, "1", url=recorder.url, clock=clock, **PATIENT)
        heartbeat.beat()
        heartbeat.flush()
        return len(recorder.requests)

    return beat


def instance_ids(recorder):
    return {ping["instance_id"] for ping in recorder.bodies("/v1/ping")}


def test_one_ping_in_seven_days_with_one_id(pings_after, recorder, stamp, clock):
    assert [pings_after(s, restart=True) for s in (0, 7 * DAY - 1, 1, DAY)] == [1, 1, 2, 2]
    assert stamp.stat().st_mtime == clock.now - DAY
    assert instance_ids(recorder) == {stamp.read_text().strip()}


def test_a_long_running_process_pings_again(pings_after):
    assert [pings_after(seconds) for seconds in (0, 6 * DAY, DAY)] == [1, 1, 2]


def test_the_stamp_is_looked_at_once_an_hour(pings_after, stamp):
    pings_after(0)
    stamp.unlink()
    assert [pings_after(HOUR - 1), pings_after(1)] == [1, 2]


def test_a_platform_pings_until_it_first_succeeds_and_never_again(pings_after, recorder):
    recorder.default = answer(503)
    pings_after(0, "platform", "agent")
    recorder.default = answer(200)
    assert [pings_after(s, "platform", "agent", restart=True) for s in (1, 400 * DAY)] == [2, 2]
    assert pings_after(0, "platform", "orchestrator") == 3


@pytest.mark.parametrize("status", [301, 302, 307, 400, 429, 503])
def test_only_a_2xx_moves_the_stamp(pings_after, recorder, stamp, clock, status):
    pings_after(0)
    delivered = clock.now
    recorder.answers["/v1/ping"] = answer(status, Location="/moved")
    assert [pings_after(8 * DAY), pings_after(HOUR - 1)] == [2, 2]
    assert stamp.stat().st_mtime == delivered
    recorder.answers["/v1/ping"] = answer(204)
    assert pings_after(1) == 3
    assert stamp.stat().st_mtime == clock.now


def test_a_stamp_from_a_clock_that_ran_far_ahead_does_not_silence_it(pings_after):
    assert [pings_after(seconds) for seconds in (365 * DAY, -365 * DAY, -2 * HOUR)] == [1, 2, 2]


@pytest.mark.parametrize("holds_id", [True, False])
def test_an_older_clients_stamp_is_obeyed_and_its_id_kept(
    pings_after, recorder, stamp, clock, holds_id
):
    old_id = str(uuid.uuid4()).upper()
    stamp.parent.mkdir(parents=True)
    stamp.write_bytes(old_id.encode() if holds_id else b"last_sent=\xff")
    os.utime(stamp, (clock.now, clock.now))
    assert [pings_after(DAY), pings_after(6 * DAY)] == [0, 1]
    assert instance_ids(recorder) == {old_id if holds_id else stamp.read_text().strip()}


@pytest.mark.parametrize(
    ("system", "variable", "kind", "name", "place"),
    [
        ("linux", None, "sdk", "go", "home/.cache/axonflow/go-telemetry-last-sent"),
        ("linux", "XDG_CACHE_HOME", "sdk", "java", "set/axonflow/java-telemetry-last-sent"),
        ("linux", "XDG_CACHE_HOME", "platform", "agent", "set/axonflow/agent-telemetry-sent"),
        ("linux", "XDG_CACHE_HOME", "plugin", "cursor-plugin", "home/.cache/axonflow/{}"),
        ("darwin", None, "plugin", "claude-code-plugin", "home/.cache/axonflow/{}"),
        (
            "darwin",
            "XDG_CACHE_HOME",
            "plugin",
            "openclaw-plugin",
            "home/Library/Caches/axonflow/{}",
        ),
        ("win32", "LOCALAPPDATA", "sdk", "python", "set/axonflow/python-telemetry-last-sent"),
    ],
)
def test_the_stamps_place(pings_after, tmp_path, monkeypatch, system, variable, kind, name, place):
    monkeypatch.delenv("XDG_CACHE_HOME")
    if variable:
        monkeypatch.setenv(variable, str(tmp_path / "set"))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        pings_after(0, kind, name)
    assert list(tmp_path.rglob("*-sent")) == [tmp_path / place.format(f"{name}-telemetry-sent")]


@pytest.mark.parametrize("fault", ["no home", "unwritable"])
def test_without_a_stamp_the_gate_is_in_memory(pings_after, recorder, home, monkeypatch, fault):
    if fault == "no home":
        monkeypatch.delenv("HOME")
        monkeypatch.delenv("XDG_CACHE_HOME")
    else:
        home.write_text("a file, in which not even root can make a folder")
    assert [pings_after(seconds) for seconds in (0, 1, 2 * HOUR, 7 * DAY)] == [1, 1, 1, 2]
    assert len(instance_ids(recorder)) == 1
    assert pings_after(0, restart=True) == 3
    assert not home.is_dir()


def test_threads_that_start_together_send_one_ping(pings_after):
    with ThreadPoolExecutor(16) as pool:
        assert set(pool.map(pings_after, [0] * 16)) == {1}


def test_processes_that_start_together_send_one_ping(recorder, stamp):
    def answer_when_released(handler):
        hang(handler)
        answer(200)(handler)

    recorder.default = answer_when_released
    hosts = [start_host(HOST, recorder.url) for _ in range(4)]
    eventually(lambda: sum(host.poll() is None for host in hosts) == 1)
    recorder.released.set()
    assert [ending(host) for host in hosts] == [(0, "")] * 4
    assert instance_ids(recorder) == {stamp.read_text().strip()}
    assert len(recorder.requests) == 1


def test_a_process_killed_while_it_pings_blocks_no_other(recorder, pings_after):
    recorder.default = hang
    with start_host(HOST, recorder.url) as host:
        eventually(recorder.paths)
        host.kill()
    recorder.default = answer(200)
    assert pings_after(0) == 2
