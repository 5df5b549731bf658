"""Reports on one app's events."""

import sqlalchemy as sa

from tallygate_server.store.reports import spellings
from tallygate_server.store.reports.active_users import ActiveUsers
from tallygate_server.store.reports.cohorts import Cohorts
from tallygate_server.store.reports.engine.expressions import time_of
from tallygate_server.store.reports.engine.figures import distinct, total
from tallygate_server.store.reports.engine.query import Filter
from tallygate_server.store.reports.engine.report import Report
from tallygate_server.store.reports.engine.sources import Dimension, Source, plain
from tallygate_server.store.reports.funnel import OrderedFunnel
from tallygate_server.store.tables import app_events as events

EVENTS = Source(
    table=events,
    dimensions={
        **plain(events, "app", "name", "app_version"),
        "os": spellings.folded(events.c.os, spellings.OS),
        "arch": spellings.folded(events.c.arch, spellings.ARCH),
        **plain(events, "error", "library"),
        "country": Dimension(events.c.country, spellings.upper),
    },
    time=time_of(events, "occurred_at"),
    values={
        "installation_id": sa.func.nullif(events.c.installation_id, "", type_=sa.Text),
        "occurred_at": events.c.occurred_at,
    },
    properties=events.c.props,
    synonyms={"version": "app_version"},
)

_INSTALLATIONS = distinct("installations", "installation_id")
_APP = ("app",)

# These answer under the names of the reports on analytics events, when an app is named.
ACTIVE_USERS = ActiveUsers(
    name="active-users",
    summary="The app's distinct installations with any event.",
    source=EVENTS,
    needs=_APP,
    figures=(_INSTALLATIONS,),
    default_by=("day",),
)
ERRORS = Report(
    name="errors",
    summary="The app's events that have an error, and the installations affected.",
    source=EVENTS,
    needs=_APP,
    only=(Filter("error", unequal=(None,)),),
    figures=(total("events"), _INSTALLATIONS),
    default_by=("error", "name", "app_version"),
)
COHORTS = Cohorts(source=EVENTS, needs=_APP)
FUNNEL = OrderedFunnel(source=EVENTS, needs=_APP, step_fields=("name",))

REPORTS = (
    Report(
        name="events",
        summary="An app's events, and the installations that sent them.",
        source=EVENTS,
        needs=_APP,
        figures=(total("events"), _INSTALLATIONS),
        default_by=("name",),
    ),
)
