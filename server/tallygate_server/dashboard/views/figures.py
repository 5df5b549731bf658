"""Serves the pages of figures."""

import asyncio
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.dashboard import addresses
from tallygate_server.dashboard.conditions import OPERATORS, PROPERTY, Condition
from tallygate_server.dashboard.panels.card import Card, Panel
from tallygate_server.dashboard.panels.tables import Breakdown
from tallygate_server.dashboard.report_calls import Asker
from tallygate_server.dashboard.selection import Selection, invalid
from tallygate_server.dashboard.views.connect import ingest_address
from tallygate_server.dashboard.views.visit import NEW_FILTER, Visit
from tallygate_server.refusal import Refusal


async def figures(request: web.Request) -> web.Response:
    visit = await Visit.begin(request)
    page, selection = visit.page, visit.selection
    if elsewhere := _better_address(visit):
        return addresses.redirect(request, elsewhere)
    if not visit.has_records(page):
        return visit.render("waiting.html", address=ingest_address(request))
    for name in page.default_filters:
        if [each.operator for each in selection.filters if each.name == name] not in ([], ["="]):
            raise invalid(name, f"{name} takes one value, since figures do not add up across them")

    with closing(Asker(visit.client, visit.catalogue, page.default_filters)) as asker:
        loaded = await asyncio.gather(*(_load(panel, asker, selection) for panel in _panels(visit)))
    cards = [card for of_panel in loaded for card in of_panel]
    warnings = (card.drawn for card in cards if card.template == "warning")
    worse = {(each["of"].version_filter, each["row"]["version"]) for each in warnings}
    return visit.render("figures.html", cards=cards, fields=_fields(visit, asker), worse=worse)


def _better_address(visit: Visit) -> str:
    page, selection = visit.page, visit.selection
    name, value, operator = NEW_FILTER
    if selection.option(name):
        added = Condition(
            selection.option(name).strip(),
            selection.option(value),
            selection.option(operator, OPERATORS) or "=",
        )
        plain = selection.choosing(**dict.fromkeys(NEW_FILTER, ""))
        return plain.link(filters=[*selection.filters, added])
    if page.subject and not any(each.name == page.subject for each in selection.filters):
        return selection.link(path=page.parent)
    if page.path == "/" and visit.apps and not (selection.app or visit.contracts):
        return visit.link_to_app(visit.apps[0].name)
    return ""


def _panels(visit: Visit) -> Sequence[Panel]:
    page = visit.page
    tables = {panel.key: panel for panel in page.panels if isinstance(panel, Breakdown)}
    if table := visit.selection.option("table", tables):
        return [replace(tables[table], width="full")]
    return [p for p in page.panels if not page.omits_unsent or p.has_records(visit.catalogue)]


async def _load(panel: Panel, asker: Asker, selection: Selection) -> Sequence[Card]:
    """A report that takes too long costs the page only its own card."""
    try:
        return await panel.load(asker, selection)
    except Refusal as refusal:
        if refusal.reason != pb.REASON_TOO_COSTLY:
            raise
        return [Card("problem", panel.title, panel.width, None, {"message": refusal.message})]


def _fields(visit: Visit, asker: Asker) -> list[str]:
    """What the page's reports filter by. A filter that none of them takes is refused."""
    catalogue, selection = visit.catalogue, visit.selection
    reports = [catalogue.reports[name] for name in asker.reports_asked]
    fields = [*dict.fromkeys(name for each in reports for name in each.filters if name != "app")]
    if any(each.takes_properties for each in reports):
        fields.append(f"{PROPERTY}KEY")
    for name, *_ in selection.filters if reports and not selection.option("table") else ():
        if not any(catalogue.takes(each.name, name) for each in reports):
            known = ", ".join(fields)
            raise invalid(
                name[:40], f"this page has no filter {name[:40]!r}; it filters by {known}"
            )
    return fields
