"""Whatever goes wrong, the host program is not stopped, held up or spoken over."""

import signal
import socket
import ssl
import threading

import pytest
import trustme

from client.tests.support import (
    PATIENT,
    answer,
    drip,
    ending,
    hang,
    numbers,
    run_host,
    saved_events,
    start_host,
)
from tallygate_emit import Analytics, Heartbeat, Install, _http
from tests.harness.processes import eventually

ALL_THREE = """
def emit(timeout_sec, n=0, **more):
    options = {"url": url, "timeout_sec": timeout_sec, **more}
    Heartbeat("sdk", f"python{n}", "1", endpoint=url, **options).beat()
    Analytics("tool", "1", flush_interval_sec=3600, **options).feature_used("session", n=n)
    with Install("1", **options):
        pass
"""
SLOW_DNS = "import socket; socket.getaddrinfo = lambda *_: time.sleep(3600)\n"
DELIVERED = {"/v1/ping", "/v1/install", "/v1/ingest", "/collect"}


@pytest.fixture
def queue_folder(home):
    return home / ".cache/tallygate/apps/tool"


def garbage(handler):
    handler.wfile.write(b"\xff\0 not http\r\n\r\n")


def test_a_program_that_exits_at_once_still_delivers(recorder, queue_folder):
    run_host(ALL_THREE + "emit(60)", recorder.url)
    assert set(recorder.paths()) >= DELIVERED
    assert saved_events(queue_folder) == []


@pytest.mark.parametrize(
    ("server", "opening"),
    [(hang, ""), (drip, ""), (garbage, ""), (lambda _: None, ""), (answer(200), SLOW_DNS)],
    ids=["hang", "drip", "garbage", "reset", "slow dns"],
)
def test_exit_is_silent_and_waits_for_one_timeout_in_all(recorder, queue_folder, server, opening):
    """One after another, these 90 timeouts would take longer than the host is given."""
    recorder.default = server
    logs = "import logging; logging.basicConfig(level=0)\n"
    run_host(logs + opening + ALL_THREE + "for n in range(30): emit(1, n)", recorder.url)
    assert set(numbers(saved_events(queue_folder))) == set(range(30))


def test_no_call_waits_for_the_server_and_an_interrupt_ends_the_wait_at_exit(
    recorder, queue_folder
):
    recorder.default = hang
    as_in_a_terminal = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    host = start_host(as_in_a_terminal + ALL_THREE + "emit(3600)", recorder.url)
    eventually(lambda: "/collect" in recorder.paths())  # which only the exit hurries
    host.send_signal(signal.SIGINT)
    assert ending(host) == (0, "")
    assert numbers(saved_events(queue_folder)) == [0]


def test_an_emitter_that_is_not_enabled_sends_and_writes_nothing(recorder, home, monkeypatch):
    for variable in ("LOWKEY_TELEMETRY_URL", "ANALYTICS_BASE_URL"):
        monkeypatch.setenv(variable, recorder.url)
    run_host(ALL_THREE + "emit(60, enabled=False)", recorder.url)
    assert (recorder.requests, home.exists()) == ([], False)
    run_host(ALL_THREE + "emit(60, enabled=True)", recorder.url)  # a wrong keyword is silent too
    assert set(recorder.paths()) >= DELIVERED


def test_the_hosts_exit_status_is_its_own(recorder):
    source = "with Install('1', url=url, timeout_sec=60): sys.exit(3)"
    assert ending(start_host(source, recorder.url)) == (3, "")
    assert recorder.bodies("/v1/install")[-1]["failure_class"] == "exit_3"


def test_an_event_from_the_hosts_own_exit_handler_is_kept(recorder, queue_folder):
    source = """
        import atexit
        analytics = Analytics("tool", "1", url=url, timeout_sec=60)
        atexit.register(analytics.feature_used, "session", n=0)
    """
    run_host(source, recorder.url)
    assert numbers(recorder.events() + saved_events(queue_folder)) == [0]


def test_where_no_thread_can_start_events_are_saved(recorder, queue_folder):
    source = """
import threading
def refuse(_): raise RuntimeError("can't start new thread")
threading.Thread.start = refuse
"""
    run_host(source + ALL_THREE + "emit(3600)", recorder.url)
    assert (numbers(saved_events(queue_folder)), recorder.requests) == ([0], [])


@pytest.mark.parametrize("server", [hang, drip])
def test_a_request_that_runs_out_of_time_leaves_no_thread_behind(recorder, server):
    recorder.default = server
    before = set(threading.enumerate())
    assert not _http.request(recorder.url, "{}", 0.2).ok
    eventually(lambda: all(t.name != "tallygate-emit" for t in set(threading.enumerate()) - before))


@pytest.mark.parametrize("url", [None, "", "example.com", "file:///etc/passwd", "http://[", 7])
def test_there_is_no_default_server(home, monkeypatch, url):
    lookups = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *host: lookups.append(host))
    (heartbeat := Heartbeat("sdk", "python", "1", url=url)).beat()
    (analytics := Analytics("tool", "1", url=url)).feature_used("session")
    with Install("1", url=url) as install:
        pass
    assert [each.flush() for each in (heartbeat, analytics, install)] == [False] * 3
    assert (lookups, home.exists()) == ([], False)


def test_a_mistyped_variable_does_not_fall_back_to_the_callers_url(
    start_analytics, recorder, monkeypatch
):
    monkeypatch.setenv("ANALYTICS_BASE_URL", "127.0.0.1")
    (analytics := start_analytics()).feature_used("session")
    assert (analytics.flush(), recorder.requests) == (False, [])


def test_no_argument_raises_or_prints(recorder):
    source = """
        import inspect
        os.makedirs(os.environ["HOME"])
        os.chdir(os.environ["HOME"])

        class Hostile:
            def fail(self, *_): raise RuntimeError
            __str__ = __repr__ = __bool__ = __iter__ = __eq__ = __call__ = fail

        def drive(emitter, bad):
            calls = [getattr(emitter, name) for name in dir(emitter) if not name.startswith("_")]
            for call in reversed(calls):
                call(), call("a"), call(bad), call("a", bad), call(bad, bad, bad)
                call("a", session=bad, code=bad, other=[bad])

        def make(kind, /, *arguments, **options):
            emitter = kind(*arguments, **options)
            if kind is Install:
                with emitter:
                    drive(emitter, bad)
            drive(emitter, bad)

        good = {"kind": "sdk", "name": "python", "app": "tool", "version": "1", "url": url}
        for bad in (None, -1, float("nan"), 10**400, "", "\\0\\ud800", b"x", [[]], Hostile()):
            for kind in (Heartbeat, Install, Analytics):
                make(kind, bad)
                names = inspect.signature(kind).parameters
                for name in (*names, "misspelt"):
                    make(kind, **{**{key: good[key] for key in names if key in good}, name: bad})
    """
    run_host(source, recorder.url)
    assert set(recorder.paths()) >= DELIVERED


@pytest.mark.parametrize("trusted", [True, False])
def test_https_checks_the_certificate(recorder, start_analytics, tmp_path, monkeypatch, trusted):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    accept = recorder.get_request

    def accept_tls():
        plain, address = accept()
        return context.wrap_socket(plain, server_side=True), address

    recorder.get_request = accept_tls
    (authority if trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    analytics = start_analytics(url=recorder.url.replace("http", "https"))
    analytics.feature_used("session")
    assert (analytics.flush(), len(recorder.requests)) == (trusted, int(trusted))


@pytest.mark.parametrize(
    ("url", "asked"),
    [
        ("http://gateway.invalid", "http://gateway.invalid/v1/ping"),
        ("https://gateway.invalid/v1/ping", "gateway.invalid:443"),
        (None, "/v1/ping"),
    ],
    ids=["http", "https", "loopback"],
)
def test_the_proxy_variables_apply_except_to_loopback(recorder, monkeypatch, url, asked):
    for name in ("http_proxy", "https_proxy"):
        monkeypatch.setenv(name, recorder.url)
    (heartbeat := Heartbeat("sdk", "python", "1", url=url or recorder.url, **PATIENT)).beat()
    heartbeat.flush()
    assert recorder.paths() == [asked]
