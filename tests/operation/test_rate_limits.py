"""A token bucket for each client, where only a trusted proxy can say who the client is."""

import gzip
import json
import time
import tracemalloc

import psutil
import pytest

from tallygate_server.facade.requests.clients import RateLimiter
from tallygate_server.refusal import Refusal
from tests.harness import bodies
from tests.harness.processes import eventually

BURST = 3
BURST_BYTES = 560_000
SETTINGS = {
    "rate_limit_burst": BURST,
    "rate_limit_per_sec": 0.001,
    "rate_limit_burst_bytes": BURST_BYTES,
    "rate_limit_bytes_per_sec": 1,
    "trusted_proxies": "127.0.0.1, 10.0.0.0/8",
}


def forwarded_for(hops):
    return {"X-Forwarded-For": hops}


def statuses(gateway, headers, count=BURST + 1, **options):
    return [gateway.get("/v1/config", headers, **options).status for _ in range(count)]


def test_past_its_burst_a_client_gets_429_on_every_route_and_nothing_is_stored(module_gateway):
    client, ping = forwarded_for("192.0.2.1"), bodies.ping()
    assert statuses(module_gateway, client) == [200] * BURST + [429]

    reply = module_gateway.post("/v1/ping", ping, client)

    assert (reply.status, reply.reason) == (429, "rate_limited")
    assert 800 < int(reply.headers["Retry-After"]) <= 1000
    assert module_gateway.export("pings", instance_id=ping["instance_id"]) == []
    eventually(lambda: module_gateway.report("rejections", route="/v1/ping", reason="rate_limited"))


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        (forwarded_for("192.0.2.10"), forwarded_for("192.0.2.11"), False),
        (forwarded_for("192.0.2.12:4711"), forwarded_for("192.0.2.12:4712"), True),
        (forwarded_for("192.0.2.13"), forwarded_for("::ffff:192.0.2.13"), True),
        (forwarded_for("::ffff:192.0.2.14"), forwarded_for("::ffff:192.0.2.15"), False),
        (forwarded_for("2001:db8:0:1::1"), forwarded_for("[2001:db8:0:1:ffff::2]:443"), True),
        (forwarded_for("2001:db8:0:2::1"), forwarded_for("2001:db8:0:3::1"), False),
        # What a client puts in front of the proxy's entry changes nothing.
        (forwarded_for("192.0.2.16"), forwarded_for("198.51.100.1, 192.0.2.16"), True),
        (forwarded_for("192.0.2.17"), forwarded_for("junk, 10.0.0.1, 192.0.2.17"), True),
        (forwarded_for("192.0.2.18"), forwarded_for("10.0.0.1," * 99 + "192.0.2.18"), True),
        # A second trusted proxy is seen through.
        (forwarded_for("192.0.2.19, 10.0.0.2"), forwarded_for("192.0.2.20, 10.0.0.2"), False),
        (forwarded_for("192.0.2.21"), {"Forwarded": "for=192.0.2.21;proto=https"}, True),
        (forwarded_for("2001:db8:0:4::1"), {"Forwarded": 'for="[2001:db8:0:4::2]:80"'}, True),
    ],
)
def test_who_shares_a_bucket(module_gateway, first, second, shared):
    assert statuses(module_gateway, first) == [200] * BURST + [429]
    assert statuses(module_gateway, second, 1) == [429 if shared else 200]


@pytest.mark.parametrize(
    "headers", [{}, forwarded_for(""), forwarded_for("unknown"), {"Forwarded": "proto=https"}]
)
def test_a_trusted_proxy_that_names_no_client_is_not_limited(module_gateway, headers):
    assert set(statuses(module_gateway, headers, 3 * BURST)) == {200}


@pytest.mark.skipif(not psutil.LINUX, reason="needs a second loopback address")
def test_an_untrusted_peer_cannot_choose_its_bucket_or_spend_anothers(module_gateway):
    named = [forwarded_for(f"198.51.100.{number}") for number in range(100, 101 + BURST)]
    replies = [module_gateway.get("/v1/config", each, source="127.0.0.2") for each in named]
    assert [reply.status for reply in replies] == [200] * BURST + [429]
    assert statuses(module_gateway, named[0], BURST) == [200] * BURST
    assert statuses(module_gateway, {}, 1, source="127.0.0.3") == [200]


def test_by_default_a_client_has_a_burst_of_1000(gateway):
    started, client = time.monotonic(), forwarded_for("192.0.2.200")
    answers = statuses(gateway, client, 1200)
    assert set(answers[:1000]) == {200}
    assert answers.count(200) <= 1000 + 100 * (time.monotonic() - started)


def test_a_client_that_waits_as_told_is_served_again():
    limiter = RateLimiter(per_sec=1, burst=1)
    limiter.admit(b"client")
    with pytest.raises(Refusal) as refused:
        limiter.admit(b"client")
    time.sleep(refused.value.retry_after_sec)
    limiter.admit(b"client")


@pytest.mark.slow
def test_ever_new_addresses_take_bounded_memory_and_free_no_busy_client():
    limiter = RateLimiter(per_sec=0.001, burst=1)
    limiter.admit(b"busy")
    tracemalloc.start()
    try:
        for number in range(200_000):
            limiter.admit(number.to_bytes(8))
            if number % 10_000 == 0:
                with pytest.raises(Refusal):
                    limiter.admit(b"busy")
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 20_000_000


@pytest.mark.parametrize(
    ("client", "path", "body"),
    [
        ("192.0.2.30", "/collect", lambda: [bodies.event(padding="x" * (BURST_BYTES // 2))]),
        ("192.0.2.31", "/v1/ingest", lambda: bodies.batch(events=[bodies.install_event()] * 500)),
    ],
    ids=["inflated bytes", "tiny rows"],
)
def test_a_client_is_charged_for_what_it_stores(module_gateway, client, path, body):
    def send(address):
        wire = gzip.compress(json.dumps(body()).encode())
        assert len(wire) < 2000
        headers = forwarded_for(address) | {"Content-Encoding": "gzip"}
        return module_gateway.post(path, wire, headers)

    assert send(client).status < 300
    refused = send(client)
    assert (refused.status, refused.reason) == (429, "rate_limited")
    assert module_gateway.get("/v1/config", forwarded_for(client)).status == 200
    assert send(client.replace("192.0.2", "203.0.113")).status < 300


def test_a_cost_over_the_burst_passes_once_and_is_then_waited_out():
    limiter = RateLimiter(per_sec=1, burst=100)
    limiter.admit(b"client", 1000)
    with pytest.raises(Refusal) as refused:
        limiter.admit(b"client", 50)
    assert 900 < refused.value.retry_after_sec <= 950
