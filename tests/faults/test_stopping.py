"""On SIGTERM the gateway takes nothing new, and finishes what it has accepted."""

import json
import os
import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import psutil
import pytest

from tallygate.v1 import ingest_pb2
from tests.faults import wire
from tests.faults.load import Load, assert_stored_once, stored_ids
from tests.harness import bodies
from tests.harness.gateway import ANY_PORTS
from tests.harness.processes import COMMAND, beyond_info, environment, eventually

# `tallygate`, but it gets a SIGTERM at the worst moment: `Popen.poll` has just taken its lock.
SIGNALLED_UNDER_A_LOCK = """
import signal, sys
from tallygate_server.cli import main

def interrupt(frame, event, called):
    in_subprocess = frame.f_globals.get("__name__") == "subprocess"
    if in_subprocess and event == "c_return" and called.__name__ == "acquire":
        sys.setprofile(None)
        signal.raise_signal(signal.SIGTERM)

sys.setprofile(interrupt)
main()
"""


@contextmanager
def starting(folder, command=COMMAND, **settings):
    """`serve` in a process group of its own, as a shell would start it."""
    env = environment(**ANY_PORTS, data_dir=folder, **settings)
    with subprocess.Popen(
        [*command, "serve"], env=env, stderr=subprocess.PIPE, text=True, process_group=0
    ) as serve:
        try:
            yield serve
        finally:
            serve.kill()


def ending_of(serve):
    _, log = serve.communicate(timeout=60)
    return serve.returncode, "\n".join(beyond_info(log))


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT], ids=lambda stop: stop.name)
@pytest.mark.usefixtures("new_interpreters")
def test_a_stop_under_load_answers_everything_that_it_stores(start_gateway, stop):
    gateway = start_gateway()
    with Load(gateway.url) as load:
        load.wait_for_more()
        gateway.process.popen.send_signal(stop)
        assert gateway.process.popen.wait(60) == 0
    assert not any(wire.is_listening(gateway.settings[name]) for name in ANY_PORTS)
    assert beyond_info(gateway.process.log()) == []
    assert set(load.failures) <= {None}

    gateway.start()
    assert_stored_once(gateway, load.acknowledged)
    assert len(stored_ids(gateway)) == len(load.acknowledged)
    counted = gateway.report("outcomes", by=["outcome"])
    assert counted == [{"outcome": "stored", "count": len(load.acknowledged)}]


def test_an_upload_under_way_at_sigterm_is_finished(start_gateway):
    gateway = start_gateway()
    ping = bodies.ping()
    body = json.dumps(ping).encode()
    address = gateway.settings["http"]
    with wire.connect(address) as idle, wire.connect(address) as uploading:
        uploading.sendall(wire.head("/v1/ping", len(body), "Expect: 100-continue"))
        assert uploading.recv(100).startswith(b"HTTP/1.1 100")

        gateway.process.popen.terminate()
        wire.wait_until_closed(idle)
        uploading.sendall(body)

        assert wire.read_reply(uploading).status == 200
    assert gateway.process.popen.wait(60) == 0
    gateway.start()
    assert len(gateway.export("pings", instance_id=ping["instance_id"])) == 1


def test_a_call_that_waits_for_its_commit_at_sigterm_is_finished(start_gateway):
    gateway = start_gateway()
    (core,) = gateway.process.children("core")
    request = ingest_pb2.IngestPingsRequest(pings=[{"sdk": {"name": "go"}, "sdk_version": "1"}])
    assert gateway.export("pings") == []
    with closing(sqlite3.connect(gateway.data_dir / "tallygate.db", timeout=30)) as lock:
        lock.execute("BEGIN IMMEDIATE")
        call = gateway.ingest.IngestPings.future(request, timeout=60)
        eventually(lambda: b'rows{process="core-0"} 1.0' in gateway.get_admin("/metrics").body)
        core.terminate()
        eventually(lambda: not wire.is_listening(gateway.settings["grpc"]))

    (answer,) = call.result().results
    assert len(gateway.export("pings", request_id=answer.request_id)) == 1


def test_refusals_just_before_a_stop_are_still_counted(start_gateway):
    gateway = start_gateway()
    for _ in range(5):
        assert gateway.post("/v1/ping", b"{").status == 400
    assert gateway.stop() == 0

    gateway.start()
    assert gateway.report("rejections", by=["reason"]) == [{"reason": "malformed_json", "count": 5}]


def test_a_signal_while_the_supervisor_polls_a_child_still_stops_it(tmp_path):
    with starting(tmp_path, (sys.executable, "-c", SIGNALLED_UNDER_A_LOCK)) as serve:
        assert ending_of(serve) == (0, "")


@pytest.mark.parametrize("place", [0, 1, 2], ids=["core", "facade", "dashboard"])
def test_ctrl_c_while_a_child_loads_is_a_quiet_stop(tmp_path, place):
    def child_is_loading():
        started = sorted(psutil.Process(serve.pid).children(), key=psutil.Process.create_time)
        return len(started) > place and any(
            "uvloop" in mapped.path for mapped in started[place].memory_maps()
        )

    with starting(tmp_path) as serve:
        eventually(child_is_loading, 120)
        os.killpg(serve.pid, signal.SIGINT)
        assert ending_of(serve) == (0, "")


@pytest.mark.slow
def test_a_core_that_is_stuck_in_starting_cannot_prevent_a_stop(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(120)
        url = f"postgresql://127.0.0.1:{silent.getsockname()[1]}/none?connect_timeout=600"
        with starting(tmp_path, database_url=url) as serve, silent.accept()[0]:
            serve.terminate()
            assert ending_of(serve) == (0, "")
