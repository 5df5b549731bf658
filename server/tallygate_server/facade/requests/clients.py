"""Who sent a request, as far as trusted proxies tell, and whether it may send another."""

import ipaddress
import math
import time
from collections import OrderedDict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal

_MOST_BUCKETS = 50_000
_MOST_HOPS = 16
_LONGEST_ADDRESS = 64


class _Host(NamedTuple):
    trusted: bool
    bucket: bytes


class Clients:
    def __init__(self, trusted_proxies: Iterable[str]) -> None:
        self._trusted = [ipaddress.ip_network(network) for network in trusted_proxies]
        self._host = lru_cache(4096)(self._read_host)

    def identify(self, request: web.BaseRequest) -> tuple[bytes | None, bool]:
        """The client's bucket, if a client is named, and whether a trusted proxy sent this."""
        peer = self._host(request.remote or "")
        if peer is None or not peer.trusted:
            return peer.bucket if peer else b"", False
        client = None
        # From the right: each trusted proxy vouches for the hop before it, and no one else can.
        for hop in reversed(_forwarded_hops(request)[-_MOST_HOPS:]):
            if (host := self._host(hop.strip()[:_LONGEST_ADDRESS])) is None:
                break
            client = host.bucket
            if not host.trusted:
                break
        return client, True

    def _read_host(self, text: str) -> _Host | None:
        if text.startswith("["):
            text = text[1:].partition("]")[0]
        elif text.count(":") == 1:
            text = text.partition(":")[0]
        try:
            address = ipaddress.ip_address(text)
        except ValueError:
            return None
        address = getattr(address, "ipv4_mapped", None) or address
        # Eight bytes are all of an IPv4 address, and the /64 that one IPv6 subscriber gets.
        return _Host(any(address in network for network in self._trusted), address.packed[:8])


def _forwarded_hops(request: web.BaseRequest) -> list[str]:
    if lines := request.headers.getall("X-Forwarded-For", None):
        return ",".join(lines).split(",")
    if "Forwarded" in request.headers:
        return [element.get("for", "") for element in request.forwarded]
    return []


class RateLimiter:
    """A token bucket for each client. When memory is full, the longest silent is forgotten."""

    def __init__(self, per_sec: float, burst: int, message: str = "too many requests") -> None:
        self._per_sec = per_sec
        self._burst = burst
        self._message = message
        self._buckets: OrderedDict[bytes, tuple[float, float]] = OrderedDict()

    def admit(self, client: bytes, cost: int = 1) -> None:
        """Take `cost` tokens or refuse. A cost over the burst needs a full bucket."""
        if (lacking := min(cost, self._burst) - self.charge(client, 0)) > 0:
            wait = math.ceil(lacking / self._per_sec)
            raise Refusal(pb.REASON_RATE_LIMITED, self._message, retry_after_sec=wait)
        self.charge(client, cost)

    def charge(self, client: bytes, cost: int) -> float:
        """Take tokens even on credit, which later requests wait out. Returns what is left."""
        now = time.monotonic()
        tokens, then = self._buckets.pop(client, (self._burst, now))
        tokens = min(self._burst, tokens + (now - then) * self._per_sec) - cost
        self._buckets[client] = (tokens, now)
        if len(self._buckets) > _MOST_BUCKETS:
            self._buckets.popitem(last=False)
        return tokens
