"""The pages on releases and on coming back, which differ a little for an app."""

from dataclasses import replace

from tallygate_server.dashboard.pages.page import Page
from tallygate_server.dashboard.panels.releases import Releases
from tallygate_server.dashboard.panels.returning import Cohorts, FunnelForm
from tallygate_server.dashboard.panels.series import Lines

APP_RELEASES = Releases(
    "Releases", "releases", "new-errors", "errors", "app_version", page="/errors"
)
ANALYTICS_RELEASES = replace(
    APP_RELEASES, title="Releases of the analytics.v2 client", product="client"
)
INSTALLER_RELEASES = Releases(
    "Releases of the Lowkey installer",
    "install-releases",
    "new-install-failures",
    "failures",
    "version",
    product="installer",
    page="/installs",
)

_RELEASES = Page(
    path="/releases",
    title="Releases",
    summary="Whether each release fails more often than the one before it.",
    omits_unsent=True,
)
_COHORTS = Page(
    path="/cohorts",
    title="Cohorts",
    summary="Whether people come back, week after week.",
    panels=[
        Cohorts("Who came back, by first week", "cohorts"),
        Lines(
            "New and returning installations",
            "active-users",
            {"returning": "Returning", "new": "New"},
            stacked=True,
            has_hours=False,
            width="full",
        ),
    ],
)
_FUNNEL = Page(
    path="/funnel",
    title="Funnel",
    summary="How many installations take some steps, in the order that you choose.",
    options=["steps"],
)

_EVENT_NAMES = (("events", "name"),)
_STAGES_AND_MODULES = (("modules", "loop_stage"), ("modules", "module"))

OF_AN_APP = (
    replace(_RELEASES, sources=["events"], panels=[APP_RELEASES]),
    replace(_COHORTS, sources=["events"]),
    replace(_FUNNEL, sources=["events"], panels=[FunnelForm("Funnel", "funnel", _EVENT_NAMES)]),
)
OF_CONTRACTS = (
    replace(
        _RELEASES,
        sources=["analytics", "installs"],
        panels=[ANALYTICS_RELEASES, INSTALLER_RELEASES],
    ),
    replace(_COHORTS, sources=["analytics"]),
    replace(
        _FUNNEL, sources=["analytics"], panels=[FunnelForm("Funnel", "funnel", _STAGES_AND_MODULES)]
    ),
)
