"""The commonest values of whichever properties the events turn out to have."""

import asyncio
from dataclasses import dataclass, field, replace

from tallygate_server.dashboard.conditions import PROPERTY
from tallygate_server.dashboard.drawing import wording
from tallygate_server.dashboard.panels.card import Card, Panel
from tallygate_server.dashboard.panels.tables import Breakdown
from tallygate_server.dashboard.report_calls import Asker
from tallygate_server.dashboard.selection import Selection

# Each card reads every event of the range, so the rarer properties only get a link.
_MOST_CARDS = 6
_MOST_KEYS = 100


@dataclass(frozen=True)
class Properties(Panel):
    title: str = field(default="More properties", kw_only=True)
    report: str = field(default="properties", kw_only=True)

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        found = await asker.ask_what_is_known(selection, self.report, ["key"], limit=_MOST_KEYS)
        keys = [row["key"] for row in found.rows if row["key"]]
        cards = await asyncio.gather(*(_values(asker, selection, k) for k in keys[:_MOST_CARDS]))
        if rarer := {key: _in_full(selection, key) for key in keys[_MOST_CARDS:]}:
            cards.append(Card("links", self.title, "full", found, {"links": rarer}))
        return cards


async def _values(asker: Asker, selection: Selection, key: str) -> Card:
    name = PROPERTY + key
    (card,) = await Breakdown(key, "events", [name], ["events", "installations"]).load(
        asker, selection
    )
    if not card.drawn["more"]:
        return card
    card = replace(card, drawn={**card.drawn, "more": _in_full(selection, key)})
    # Of a measurement, such as a duration, the commonest values say little.
    assert card.answer is not None
    same_days = replace(selection, since=card.answer.cut_to or selection.since)
    (total,) = (await asker.ask(same_days, "events", [], stats=[name])).rows
    if total[f"{key}_median"] is None:
        return card
    median, p95 = (wording.number(total[key + stat], stat) for stat in ("_median", "_p95"))
    return replace(card, note=f"The median is {median}, and p95 is {p95}.")


def _in_full(selection: Selection, key: str) -> str:
    explore = replace(selection, path="/explore", options=())
    return explore.choosing(report="events", by=PROPERTY + key, limit="1000").link()
