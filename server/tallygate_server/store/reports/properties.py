"""Which properties an app's events have, so that nobody has to know them beforehand."""

from dataclasses import replace

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports.apps import EVENTS
from tallygate_server.store.reports.engine.figures import total
from tallygate_server.store.reports.engine.report import Report
from tallygate_server.store.reports.engine.sources import Dimension

_PROPS = EVENTS.table.c.props
_MEMBERS = sa.func.json_each(_PROPS).table_valued("key")
_KEYS = sql.either(
    on_sqlite=sa.select(sa.func.json_group_array(_MEMBERS.c.key))
    .correlate_except(_MEMBERS)
    .scalar_subquery(),
    on_postgresql=sa.func.jsonb_path_query_array(_PROPS, sa.literal_column("'$.keyvalue().key'")),
)

REPORTS = (
    Report(
        name="properties",
        summary="The keys of an app's properties, and how many events have each.",
        source=replace(
            EVENTS, dimensions={"key": Dimension(_KEYS, is_list=True), **EVENTS.dimensions}
        ),
        figures=(total("events"),),
        default_by=("key",),
        needs=("app",),
    ),
)
