"""Each test has a home folder of its own, no opt-out, and no way to any host but loopback."""

import os
import socket
import threading
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("client.tests.support")

from client.tests.support import PATIENT, Clock, Recorder  # noqa: E402
from tallygate_emit import Analytics, App, _machine, _stamp  # noqa: E402

CLEARED = ("AXONFLOW_", "LOWKEY_", "ANALYTICS_", "DO_NOT_TRACK", "TEST_MODE", "LOCALAPPDATA")
PLATFORM_HINTS = ("AWS_", "ECS_", "KUBERNETES_", "container")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    for name in list(os.environ):
        is_a_hint = name.startswith(PLATFORM_HINTS) or name in _machine.CI_VARIABLES
        if is_a_hint or name.startswith(CLEARED) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home/.cache"))
    monkeypatch.setattr(_stamp, "_gates", {})
    return tmp_path / "home"


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    resolve = socket.getaddrinfo

    def guarded(host, *more, **options):
        if host != "127.0.0.1":
            raise socket.gaierror(f"a test asked for {host}")
        return resolve(host, *more, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


@pytest.fixture
def put_file(tmp_path, monkeypatch):
    """Gives the emitters an empty file system to learn about the machine from, and fills it."""
    monkeypatch.setattr(_machine, "_ROOT", tmp_path / "root")

    def put(path, text=""):
        (file := tmp_path / "root" / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    return put


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def recorder():
    with Recorder() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.released.set()
        server.shutdown()


@pytest.fixture
def state_dir(home):
    return home / "state"


@pytest.fixture
def start_analytics(recorder, clock, state_dir):
    """Its clock stands still, so no timer runs out unless the test moves it."""
    defaults = {"url": recorder.url, "clock": clock, "state_dir": state_dir} | PATIENT
    with ExitStack() as stack:

        def start(**options):
            analytics = Analytics("tool", "1.4.0", **defaults | options)
            stack.callback(analytics.close)
            return analytics

        yield start


@pytest.fixture
def start_app(recorder, clock, state_dir):
    """Its clock stands still too."""
    defaults = {"key": "made-up-key", "url": recorder.url, "clock": clock, "state_dir": state_dir}
    with ExitStack() as stack:

        def start(name="frob", version="1.2.0", **options):
            app = App(name, version, **defaults | PATIENT | options)
            stack.callback(app.close)
            return app

        yield start
