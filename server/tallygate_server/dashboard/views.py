"""Serves the pages of figures, and the one that says how to connect clients."""

import asyncio
from contextlib import closing, suppress
from datetime import UTC, datetime
from urllib.parse import urlsplit

from aiohttp import web

from tallygate_server.dashboard.api import parameters
from tallygate_server.dashboard.client import Client
from tallygate_server.dashboard.pages import PAGES
from tallygate_server.dashboard.panels import Breakdown, Card, Headline
from tallygate_server.dashboard.rendering import render
from tallygate_server.dashboard.report_calls import Asker
from tallygate_server.dashboard.selection import Selection, require_one_of
from tallygate_server.settings import Settings

SETTINGS = web.AppKey("settings", Settings)


async def figures(request: web.Request) -> web.Response:
    client, page = Client(request), PAGES[request.path]
    catalogue = await client.list_reports()  # first, since it also checks the token
    today = datetime.now(UTC).date()
    selection = Selection.read(page.path, parameters(request), page.filters, today)
    panels = page.panels
    if selection.metric:
        keys = [m.key for panel in panels if isinstance(panel, Headline) for m in panel.metrics]
        require_one_of("metric", selection.metric, keys)
    if selection.table:
        tables = {panel.key: panel for panel in panels if isinstance(panel, Breakdown)}
        require_one_of("table", selection.table, tables)
        panels = [tables[selection.table]]
    with closing(Asker(client, catalogue, page.default_filters)) as asker:
        cards = await asyncio.gather(*(panel.load(asker, selection) for panel in panels))
    return render(
        request,
        "figures.html",
        page=page,
        selection=selection,
        cards=cards,
        is_empty=not (selection.filters or selection.table or any(map(_has_records, cards))),
        address=ingest_address(request),
    )


async def connect(request: web.Request) -> web.Response:
    await Client(request).list_reports()  # checks the token
    return render(request, "connect.html", address=ingest_address(request))


def _has_records(card: Card) -> bool:
    """One stray request must not take the instructions off a new operator's first page."""
    is_refusals = isinstance(card.panel, Breakdown) and card.panel.report == "rejections"
    return not (card.is_empty or is_refusals)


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
