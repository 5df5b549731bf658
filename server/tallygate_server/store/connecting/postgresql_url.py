"""Reads a PostgreSQL URL as libpq would, and names its database without the password."""

import re
from itertools import zip_longest
from urllib.parse import unquote

import sqlalchemy as sa

from tallygate_server.settings import SettingsError

_DEFAULTS = {
    "connect_timeout": "2",
    # These notice a machine that has gone, also while a long statement waits for its answer.
    "keepalives_idle": "3",
    "keepalives_interval": "1",
    "keepalives_count": "5",
    "tcp_user_timeout": "8000",
}
_HOST_LIST = re.compile(r"(\w[\w+]*://(?:[^:/]*(?::[^@]*)?@)?)([^/?@]*,[^/?@]*)((?:[/?][^@]*)?)")
_HOST = re.compile(r"(?:\[(.+)\]|([^:]+))(?::(\d*))?")


def parse(text: str) -> sa.URL:
    """SQLAlchemy cannot read `h1:5432,h2:5432`, so such a list moves into the URL's query."""
    if not (listed := _HOST_LIST.fullmatch(text)):
        return sa.make_url(text)
    before, places, after = listed.groups()
    hosts, ports = [], []
    for place in places.split(","):
        if not (found := _HOST.fullmatch(place)):
            raise ValueError("not a host and a port")
        hosts.append(unquote(found[1] or found[2]))
        ports.append(found[3] or "")
    url = sa.make_url(before + after).update_query_dict({"host": ",".join(hosts)})
    if not any(ports) and "port" in url.query:
        return url
    return url.update_query_dict({"port": ",".join(ports)})


def completed(url: sa.URL) -> sa.URL:
    """The URL with our driver, and our defaults for the options that it leaves out."""
    # The rest of a password, which errors would print as the host or the name.
    if "@" in f"{url.host}{url.database}{''.join(url.query)}":
        raise SettingsError("database_url: write an @ in the password as %40")
    query = {**_DEFAULTS, **url.query}
    hosts, port = query.get("host"), query.get("port")
    if isinstance(hosts, str) and isinstance(port, str) and "," not in port:
        query["port"] = ",".join(port for _ in hosts.split(","))  # one port serves every host
    url = url.set(drivername="postgresql+psycopg", query=query)
    try:
        _options(url)
    except sa.exc.ArgumentError:
        raise SettingsError("database_url: give each host one port, as a number") from None
    return url


def describe(url: sa.URL) -> str:
    options = _options(url)
    hosts = str(options.get("host", "localhost")).split(",")
    ports = str(options.get("port", "")).split(",")
    places = (f"{host}:{port or 5432}" for host, port in zip_longest(hosts, ports))
    return f"{url.database or 'postgres'} at {','.join(places)}"


def _options(url: sa.URL) -> dict[str, object]:
    return dict(url.get_dialect()().create_connect_args(url)[1])
