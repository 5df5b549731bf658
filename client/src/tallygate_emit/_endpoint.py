"""What kind of place a URL names, judged by its text alone."""

from __future__ import annotations

import re
import socket
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_network
from urllib.parse import urlsplit

from tallygate_emit._process import never_raises

_HOST = re.compile(r"[\w-]+(\.[\w-]+)*")
_PRIVATE_SUFFIXES = (".local", ".internal", ".lan", ".intranet")
# Listed, since `is_private` also takes in documentation and benchmarking ranges.
_PRIVATE_NETWORKS = tuple(
    ip_network(network)
    for network in (
        "10.0.0.0/8",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "169.254.0.0/16",
        "fc00::/7",
        "fe80::/10",
    )
)


@never_raises(instead="unknown")
def classify_endpoint(url: str) -> str:
    """`localhost`, `private_network`, `remote`, or `unknown` if the URL cannot be parsed."""
    if (host := host_of(url)) is None:
        return "unknown"
    if (address := _address(host)) is not None:
        is_local = address.is_loopback or address.is_unspecified
        is_private = any(address in network for network in _PRIVATE_NETWORKS)
    else:
        is_local = host == "localhost" or host.endswith(".localhost")
        is_private = host.endswith(_PRIVATE_SUFFIXES)
    return "localhost" if is_local else "private_network" if is_private else "remote"


@never_raises()
def host_of(url: str) -> str | None:
    """In lower case, with no final dot and no IPv6 zone. None if the URL cannot be parsed."""
    parts = urlsplit(url.strip())
    host, _ = parts.hostname or "", parts.port  # reading the port checks it
    if "[" in parts.netloc.rpartition("@")[2]:
        return str(IPv6Address(host.partition("%")[0]))
    host = host.removesuffix(".")
    return host if _HOST.fullmatch(host) else None


def is_web_url(url: str) -> bool:
    return host_of(url) is not None and urlsplit(url.strip()).scheme in ("http", "https")


def _address(host: str) -> IPv4Address | IPv6Address | None:
    if ":" in host:
        address = IPv6Address(host)
        return address.ipv4_mapped or address
    with suppress(OSError):
        return IPv4Address(socket.inet_aton(host))  # which knows short forms, such as 127.1
    return None
