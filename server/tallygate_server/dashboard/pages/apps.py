"""The pages of one app."""

from tallygate_server.dashboard.pages import answers, totals
from tallygate_server.dashboard.pages.page import Page
from tallygate_server.dashboard.panels.headline import Headline
from tallygate_server.dashboard.panels.properties import Properties
from tallygate_server.dashboard.panels.releases import warning_of
from tallygate_server.dashboard.panels.series import Stack
from tallygate_server.dashboard.panels.tables import Breakdown

_REACH = ("events", "installations")

_OVERVIEW = Page(
    path="/",
    title="Overview",
    summary="Who uses the app, which version they run, and where it breaks.",
    panels=[
        warning_of(answers.APP_RELEASES),
        Headline(
            metrics=[totals.APP_ACTIVE, totals.APP_EVENTS, totals.APP_ERRORS, totals.APP_AFFECTED]
        ),
        Stack(
            "Installations by version",
            "active-users",
            "app_version",
            "installations",
            note=totals.UPGRADES,
        ),
        Breakdown("Events", "events", ["name"], _REACH, width="half", page="/event"),
        Breakdown("Top errors", "errors", ["error"], _REACH, page="/errors"),
        Breakdown("Versions", "active-users", ["app_version"], ["installations"]),
        Breakdown("Operating systems", "active-users", ["os"], ["installations"]),
    ],
    sources=["events"],
)
_EVENTS = Page(
    path="/events",
    title="Events",
    summary="What people do. Click an event to see its properties.",
    panels=[
        Headline(metrics=[totals.APP_EVENTS, totals.APP_SENDERS]),
        Breakdown("Events", "events", ["name"], _REACH, width="half", page="/event"),
        Stack("Events by name", "events", "name", "events", page="/event"),
        Breakdown("Architectures", "events", ["arch"], _REACH),
        Breakdown("Countries", "events", ["country"], _REACH),
        Breakdown("Libraries", "events", ["library"], _REACH),
    ],
    sources=["events"],
)
_EVENT = Page(
    path="/event",
    title="Event",
    summary="One event, and the commonest values of its properties.",
    panels=[
        Headline(metrics=[totals.APP_EVENTS, totals.APP_SENDERS, totals.APP_ERRORS]),
        Properties(),
        Breakdown("Versions", "events", ["app_version"], _REACH),
        Breakdown("Operating systems", "events", ["os"], _REACH),
        Breakdown("Errors", "errors", ["error"], _REACH),
    ],
    sources=["events"],
    parent="/events",
    subject="name",
)
_ERRORS = Page(
    path="/errors",
    title="Errors",
    summary="What breaks, in which version, and for how many.",
    panels=[
        warning_of(answers.APP_RELEASES),
        Headline(metrics=[totals.APP_ERRORS, totals.APP_AFFECTED]),
        Stack("Errors by version", "errors", "app_version", "events"),
        Breakdown("Types", "errors", ["error"], _REACH, width="half"),
        Breakdown("Errors", "errors", ["error", "name", "app_version"], _REACH, width="full"),
        Breakdown("Errors by event", "errors", ["name"], _REACH, width="half"),
        Breakdown("Errors by operating system", "errors", ["os"], _REACH, width="half"),
    ],
    sources=["events"],
)

PAGES = (_OVERVIEW, _EVENTS, _EVENT, _ERRORS)
