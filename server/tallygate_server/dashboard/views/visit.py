"""What every page begins with: who may see it, which app it is about, and the navigation."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Self

from aiohttp import web

from tallygate.v1 import events_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.dashboard import pages
from tallygate_server.dashboard.catalogue import Catalogue
from tallygate_server.dashboard.client import Client
from tallygate_server.dashboard.drawing import rendering
from tallygate_server.dashboard.pages.page import Page
from tallygate_server.dashboard.selection import Selection
from tallygate_server.refusal import Refusal
from tallygate_server.settings import Settings

SETTINGS = web.AppKey("settings", Settings)
# The fields of the form that adds a filter.
NEW_FILTER = ("filter.name", "filter.value", "filter.operator")

_OPTIONS = ("metric", "table", "grain", *NEW_FILTER)
_CONTRACTS = {
    "AxonFlow": ("pings", "synthetic"),
    "Lowkey": ("installs", "install-events"),
    "analytics.v2": ("analytics",),
}


@dataclass(frozen=True)
class Visit:
    request: web.Request
    client: Client
    page: Page
    selection: Selection
    catalogue: Catalogue
    apps: Sequence[events_pb2.App]

    @classmethod
    async def begin(cls, request: web.Request) -> Self:
        client, app = Client(request), request.query.get("app", "")
        listed = await client.list_reports()  # first, since it also checks the token
        apps, held = await asyncio.gather(client.list_apps(), client.list_sources(app))
        if app and app not in (each.name for each in apps):
            raise Refusal(pb.REASON_NOT_FOUND, f"there is no app {app[:64]!r}", "app")
        if (page := pages.of(app).get(request.path)) is None:
            whose = "the contracts, so it takes no app" if app else "an app, so it needs ?app=NAME"
            raise Refusal(pb.REASON_NOT_FOUND, f"this page is about {whose}", "app")
        query, now = list(request.query.items()), datetime.now(UTC)
        selection = Selection.read(page.path, query, (*_OPTIONS, *page.options), now)
        return cls(request, client, page, selection, Catalogue(listed, held, app), apps)

    @property
    def contracts(self) -> list[str]:
        """Those that have records."""
        return [name for name, sources in _CONTRACTS.items() if self.catalogue.has_any(sources)]

    @property
    def app(self) -> events_pb2.App | None:
        return next((each for each in self.apps if each.name == self.selection.app), None)

    @property
    def navigation(self) -> list[Page]:
        return [
            page
            for page in pages.of(self.selection.app).values()
            if not page.parent and (page.path in ("/", self.page.path) or self.has_records(page))
        ]

    def has_records(self, page: Page) -> bool:
        return not page.sources or self.catalogue.has_any(page.sources)

    def link_to_app(self, app: str) -> str:
        """To the same page, if that app has it."""
        path = self.page.parent or self.page.path
        return replace(
            self.selection.on_page(path if path in pages.of(app) else "/"), app=app
        ).link()

    def render(self, template: str, **values: Any) -> web.Response:
        values |= {"visit": self, "page": self.page, "selection": self.selection}
        return rendering.render(self.request, template, **values)
