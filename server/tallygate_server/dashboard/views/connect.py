"""Says how to connect clients, on its own page and on any that has no records to show."""

from contextlib import suppress
from urllib.parse import urlsplit

from aiohttp import web

from tallygate_server.dashboard.views.visit import SETTINGS, Visit


async def connect(request: web.Request) -> web.Response:
    visit = await Visit.begin(request)
    return visit.render("connect.html", address=ingest_address(request))


def ingest_address(request: web.Request) -> str:
    settings = request.app[SETTINGS]
    scheme = "https" if settings.tls_cert else "http"
    if public := settings.public_host:
        port = public.partition("/")[0].rpartition(":")[2]
        behind_tls_proxy = port == "443" or not port.isdecimal()
        return f"{'https' if behind_tls_proxy else scheme}://{public}"
    host, _, port = settings.http.rpartition(":")
    if host in ("0.0.0.0", "[::]"):  # every address, so also the one that the visitor used
        host = "localhost"
        with suppress(ValueError):
            host = urlsplit(f"//{request.host}").hostname or host
        host = f"[{host}]" if ":" in host else host
    return f"{scheme}://{host}:{port}"
