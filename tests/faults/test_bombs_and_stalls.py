"""What is meant to use up memory or connections is refused or shed, and others are served."""

import json
import re
import resource
import select
import ssl
import zlib
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPSConnection
from itertools import cycle
from pathlib import Path

import psutil
import pytest
import trustme

from tests.faults import wire
from tests.harness import bodies
from tests.harness.gateway import bearer

MOST_BYTES = 320 * 1000 * 1000
UPLOAD_BYTES = 16 * 2**20
TLS_BUFFER_BYTES = 80 * 1000 * 1000
ROUTES = ("/v1/ping", "/v1/install", "/v1/ingest", "/collect")
FAT_HEADERS = [f"X-Filler-{number}: {'x' * 8000}" for number in range(60)]
STALLS = {
    "in huge headers": wire.head("/collect", 100, *FAT_HEADERS)[:-2],
    "after huge headers": wire.head("/collect", 100, *FAT_HEADERS),
    "after the largest headers allowed": wire.head("/collect", 100, *FAT_HEADERS[:2]),
    "in a large body": wire.head("/collect", 4_000_000) + b" " * 400_000,
    "behind another request": b"GET /v1/health HTTP/1.1\r\nHost: gateway\r\n\r\n"
    + wire.head("/collect", 100, *FAT_HEADERS)[:-2],
}

pytestmark = [
    pytest.mark.skipif(not psutil.LINUX, reason="reads peak memory from /proc"),
    pytest.mark.usefixtures("new_interpreters"),
]


def peak_bytes(gateway):
    """The sum of the most that each of its processes has ever held."""
    supervisor = psutil.Process(gateway.process.popen.pid)
    statuses = (Path(f"/proc/{p.pid}/status") for p in (supervisor, *supervisor.children()))
    return sum(int(s.read_text().partition("VmHWM:")[2].split()[0]) * 1024 for s in statuses)


def assert_unharmed(gateway, most_bytes=MOST_BYTES):
    assert gateway.post("/v1/ping", bodies.ping()).status == 200
    assert peak_bytes(gateway) < most_bytes
    assert '"level": "error"' not in gateway.process.log()


@contextmanager
def frozen_facade(gateway):
    """The worst case: it wakes up to everything at once."""
    (facade,) = gateway.process.children("facade")
    facade.suspend()
    try:
        yield
    finally:
        facade.resume()


def gzip_of_a_gigabyte():
    """After a full flush, a block stands alone and can be repeated."""
    packer, megabyte = zlib.compressobj(9, wbits=31), b" " * 2**20
    first, block = (packer.compress(megabyte) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    return first + block * 1023 + packer.flush()


@pytest.fixture
def many_sockets():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(before[0], 8192), before[1]))
    with ExitStack() as stack:
        yield lambda gateway: stack.enter_context(wire.connect(gateway.settings["http"]))
    resource.setrlimit(resource.RLIMIT_NOFILE, before)


def test_a_gzip_bomb_and_100_000_nested_arrays_are_refused_in_little_memory(start_gateway):
    gateway = start_gateway()
    bomb, nested = gzip_of_a_gigabyte(), b"[" * 100_000 + b"]" * 100_000
    assert len(bomb) < 4 * 2**20  # so that /collect has to inflate it to find out
    gzipped = {"Content-Encoding": "gzip"}
    for path in ROUTES:
        small_enough = bomb if path == "/collect" else bomb[:60_000]
        reply = gateway.post(path, small_enough, gzipped)
        assert (reply.status, reply.reason) == (413, "too_large")
        reply = gateway.post(path, nested)
        assert reply.reason == ("too_large" if path == "/v1/ping" else "too_deep")
    assert_unharmed(gateway)


@pytest.mark.slow
@pytest.mark.parametrize("stall", STALLS)
def test_1000_stalled_connections_take_little_memory(start_gateway, many_sockets, stall):
    gateway = start_gateway()
    stalled = [many_sockets(gateway) for _ in range(1000)]
    at_rest = peak_bytes(gateway)
    with frozen_facade(gateway):
        for connection in stalled:
            connection.setblocking(False)
            connection.send(STALLS[stall])
    for _ in range(20):  # turns of its loop, in which to read on
        assert gateway.get("/v1/health").status in (200, 503)
    # Each connection can hold about 100 kB of a body before its handler runs and can shed it.
    unread_bytes = 100_000 * len(stalled) if stall == "in a large body" else 0
    assert_unharmed(gateway, max(MOST_BYTES, at_rest + UPLOAD_BYTES + unread_bytes))


@pytest.mark.slow
def test_1000_stalled_tls_connections_take_little_memory(start_gateway, many_sockets, tmp_path):
    authority, trusting, pem = trustme.CA(), ssl.create_default_context(), tmp_path / "both.pem"
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    gateway = start_gateway(tls_cert=pem, tls_key=pem)
    at_rest = peak_bytes(gateway)
    with ExitStack() as stack:

        def connect():
            plain = many_sockets(gateway)
            return stack.enter_context(trusting.wrap_socket(plain, server_hostname="127.0.0.1"))

        stalled = [connect() for _ in range(1000)]
        with frozen_facade(gateway):
            for connection in stalled:
                connection.setblocking(False)
                with suppress(OSError):  # its buffer is full, or it has been shed
                    connection.send(STALLS["in a large body"])
        other, ping = connect(), json.dumps(bodies.ping()).encode()
        for _ in range(20):
            other.sendall(wire.head("/v1/ping", len(ping)) + ping)
            status = wire.read_reply(other).status
    assert status == 200
    # What shed connections held is freed only after the others have read, and leaves gaps in the
    # heap, so the peak is a few times the limit on buffers.
    assert peak_bytes(gateway) < at_rest + 3.5 * TLS_BUFFER_BYTES
    with closing(HTTPSConnection(gateway.settings["admin"], context=trusting)) as admin:
        admin.request("GET", "/metrics", headers=dict(bearer(gateway.token)))
        metrics = admin.getresponse().read().decode()
    shed = re.findall(r"^tallygate_http_shed_connections_total\S* (\S+)", metrics, re.MULTILINE)
    assert sum(map(float, shed)) > 300, "the limit on buffers has no room for all of them"


@pytest.mark.slow
def test_1000_stalled_connections_are_all_shed(start_gateway, many_sockets):
    gateway = start_gateway()
    stalled = [many_sockets(gateway) for _ in range(1000)]
    for connection, sent in zip(stalled, cycle([b"", b"POST /coll", wire.head("/collect", 100)])):
        connection.sendall(sent)

    assert_unharmed(gateway)
    for connection in stalled:
        wire.wait_until_closed(connection)
    assert_unharmed(gateway)


@pytest.mark.slow
def test_a_stalled_upload_gets_408_and_a_slow_one_is_stored(start_gateway, many_sockets):
    gateway = start_gateway()
    body = json.dumps(bodies.ping()).encode()
    stalled, slow = many_sockets(gateway), many_sockets(gateway)
    for connection in (stalled, slow):
        connection.sendall(wire.head("/v1/ping", len(body)))
    sent = 0
    while not select.select([stalled], [], [], 0.5)[0]:
        sent += slow.send(body[sent : sent + 1])
    slow.sendall(body[sent:])

    reply = wire.read_reply(stalled)
    assert (reply.status, reply.reason) == (408, "upload_timeout")
    assert wire.read_reply(slow).status == 200


@pytest.mark.parametrize(("fat_headers", "status"), [(2, 200), (5, 400)])
def test_headers_have_a_limit_for_each_request(gateway, fat_headers, status):
    body = json.dumps(bodies.ping()).encode()
    with wire.connect(gateway.settings["http"]) as connection:
        for _ in range(5 if status == 200 else 1):
            connection.sendall(wire.head("/v1/ping", len(body), *FAT_HEADERS[:fat_headers]) + body)
            assert wire.read_reply(connection).status == status


def test_a_long_pipeline_is_not_taken_for_huge_headers(gateway):
    pings = (json.dumps(bodies.ping()).encode() for _ in range(200))
    pipeline = b"".join(wire.head("/v1/ping", len(ping)) + ping for ping in pings)
    with wire.connect(gateway.settings["http"]) as connection:
        connection.sendall(pipeline + wire.head("/v1/ping", 0, "Connection: close"))
        assert connection.makefile("rb").read().count(b"HTTP/1.1 200 OK") == 200


def test_a_body_that_breaks_off_is_refused_and_is_no_error_of_the_servers(gateway):
    with wire.connect(gateway.settings["http"]) as connection:
        head = wire.head("/v1/ping", 0, "Expect: 100-continue")
        connection.sendall(head.replace(b"Content-Length: 0", b"Transfer-Encoding: chunked"))
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        connection.sendall(b"no chunk size\r\n")
        reply = wire.read_reply(connection)
        wire.wait_until_closed(connection)
    assert (reply.status, reply.reason) == (400, "malformed_http")
    assert "aiohttp" not in gateway.process.log()


def test_hoarding_every_connection_locks_nobody_out(start_gateway, many_sockets):
    gateway = start_gateway()
    busy = many_sockets(gateway)
    for _ in range(10):
        for _ in range(500):
            many_sockets(gateway)
        busy.sendall(b"GET /v1/config HTTP/1.1\r\nHost: gateway\r\n\r\n")
        assert wire.read_reply(busy).status == 200

    assert_unharmed(gateway)
    (facade,) = gateway.process.children("facade")
    assert facade.num_fds() < 4200
