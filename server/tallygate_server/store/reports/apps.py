"""Reports on one app's events."""

import sqlalchemy as sa

from tallygate_server.store.reports import spellings
from tallygate_server.store.reports.engine.expressions import time_of
from tallygate_server.store.reports.engine.sources import Dimension, Source, plain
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
)
