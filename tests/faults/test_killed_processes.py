"""Whatever is killed, what was acknowledged is there exactly once, and no orphan stays."""

import time
from contextlib import ExitStack, closing, suppress

import psutil
import pytest

from tests.faults.load import Load, assert_stored_once
from tests.faults.wire import Relay, is_listening
from tests.harness import bodies, databases, postgres
from tests.harness.gateway import ANY_PORTS, request
from tests.harness.processes import Process, eventually


def listening(gateway):
    return [name for name in ANY_PORTS if is_listening(gateway.settings[name])]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("role", ["core", "facade"])
def test_a_child_killed_under_load_is_restarted_and_loses_nothing(start_gateway, storage, role):
    gateway = start_gateway(**storage)
    with Load(gateway.url) as load:
        for _ in range(2):
            load.wait_for_more()
            (child,) = gateway.process.children(role)
            child.kill()
        load.wait_for_more()

    assert_stored_once(gateway, load.acknowledged)
    assert set(load.failures) <= {503 if role == "core" else None}
    assert gateway.process.log().count(f"the {role} died") == 2


def test_killing_every_process_at_once_under_load_loses_nothing(start_gateway, storage):
    gateway = start_gateway(**storage)
    supervisor = psutil.Process(gateway.process.popen.pid)
    family = [supervisor, *supervisor.children()]
    with Load(gateway.url) as load:
        load.wait_for_more()
        for process in family:
            process.kill()
    eventually(lambda: all(map(is_gone, family)))

    gateway.start()
    assert_stored_once(gateway, load.acknowledged)


@pytest.mark.slow
def test_postgresql_killed_under_load_loses_nothing_without_a_spool(start_gateway):
    with postgres.running() as server:
        gateway = start_gateway(database_url=server.url, migrate=True, spool_max_bytes=0)
        with Load(gateway.url) as load:
            load.wait_for_more()
            postmaster = server.postmaster()
            postmaster.suspend()  # or it would start new backends as the old ones die
            family = [*postmaster.children(), postmaster]
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            eventually(lambda: all(map(is_gone, family)))
            eventually(lambda: load.failures and gateway.get("/v1/health").status == 503)

            server.start()
            load.wait_for_more()

        assert set(load.failures) == {503}
        assert_stored_once(gateway, load.acknowledged)
        eventually(lambda: gateway.get("/v1/health").status == 200)
        assert "died" not in gateway.process.log()
        gateway.stop()


def test_a_core_restart_within_the_patience_costs_no_refusal(start_gateway, postgresql, tmp_path):
    """The second core is up beforehand, so the outage lasts as long on a slow machine."""
    with ExitStack() as stack:
        storage = stack.enter_context(databases.storage_settings(postgresql))
        second = start_gateway(**storage)
        stack.callback(second.stop)
        settings = ANY_PORTS | {"data_dir": second.data_dir}
        first = Process(tmp_path / "core", "core", **settings, **storage)
        stack.callback(first.stop)
        relay = stack.enter_context(closing(Relay(first.places["gRPC"])))
        facade = Process(tmp_path / "facade", "facade", **settings | {"grpc": relay.address})
        stack.callback(facade.stop)

        with Load(facade.places["HTTP"]) as load:
            load.wait_for_more()
            relay.target = None
            first.popen.kill()
            time.sleep(1)
            relay.target = second.settings["grpc"]
            load.wait_for_more()
        assert load.failures == []
        assert_stored_once(second, load.acknowledged)

        second.stop()
        sent_at = time.monotonic()
        reply = request(facade.places["HTTP"], "POST", "/v1/ping", bodies.ping())
        assert time.monotonic() - sent_at >= 1.5
        assert (reply.status, reply.reason) == (503, "unavailable")
        assert reply.headers["Retry-After"] == "1"


def test_a_killed_supervisor_leaves_no_orphan_on_a_port(start_gateway):
    gateway = start_gateway(workers=2)
    children = psutil.Process(gateway.process.popen.pid).children()
    assert len(children) == 4

    gateway.process.popen.kill()

    eventually(lambda: all(map(is_gone, children)))
    assert listening(gateway) == []


@pytest.mark.slow
def test_children_that_keep_dying_end_the_whole_with_an_error(start_gateway):
    gateway = start_gateway()

    def kill_the_facade_once_it_serves():
        with suppress(ConnectionError, psutil.NoSuchProcess):
            gateway.get("/")
            for facade in gateway.process.children("facade"):
                facade.kill()
        return gateway.process.popen.poll() is not None

    eventually(kill_the_facade_once_it_serves, 180)

    assert gateway.process.popen.returncode == 1
    assert "Error: the facade keeps dying" in gateway.process.log()
    assert listening(gateway) == []


def test_a_core_that_cannot_come_back_ends_the_whole_with_an_error(start_gateway):
    gateway = start_gateway()
    (core,), (facade,) = map(gateway.process.children, ("core", "facade"))
    gateway.data_dir.rename(gateway.folder / "moved")
    gateway.data_dir.write_text("no longer a folder")

    core.kill()

    assert gateway.process.popen.wait(60) == 1
    assert gateway.process.log().splitlines()[-1].startswith("Error: cannot use data_dir")
    assert is_gone(facade)
    assert listening(gateway) == []
