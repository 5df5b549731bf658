"""The pages that an app and the contracts both have."""

from tallygate_server.dashboard.pages import totals
from tallygate_server.dashboard.pages.page import Page
from tallygate_server.dashboard.panels.explorer import Explorer
from tallygate_server.dashboard.panels.headline import Headline
from tallygate_server.dashboard.panels.series import Stack
from tallygate_server.dashboard.panels.tables import Breakdown

_EXPLORE = Page(
    path="/explore",
    title="Explore",
    summary="Any report, by any field, property or span of time.",
    panels=[Explorer()],
    options=["report", "by", "stat", "limit"],
)
_LIVE = Page(
    path="/live", title="Live", summary="The newest records and refusals.", options=["paused"]
)
_TIMELINE = Page(
    path="/timeline",
    title="Timeline",
    summary="Every record that is held on one installation, install or machine.",
    parent="/live",
    options=["id"],
)
_HEALTH = Page(
    path="/health",
    title="Ingest health",
    summary="What came of all that any client sent, and what to mend.",
    panels=[
        Headline(metrics=totals.OUTCOMES),
        Breakdown(
            "Not stored as sent",
            "rejections",
            ["route", "outcome", "reason", "field", "value"],
            ["count"],
            width="full",
            template="advice",
        ),
        Stack("Outcomes", "outcomes", "outcome", "count"),
        Breakdown("Routes", "outcomes", ["route", "outcome"], ["count"], width="half"),
        Breakdown(
            "Client versions",
            "rejections",
            ["client_version", "route", "reason"],
            ["count"],
            width="full",
        ),
    ],
)
_CONNECT = Page(path="/connect", title="Connect", summary="Point a client at this server.")

PAGES = (_EXPLORE, _LIVE, _TIMELINE, _HEALTH, _CONNECT)
