"""The schema. A change here needs a revision in migrations/versions.

Each table has one natural primary key and no other unique key. That keeps deduplication
exact and lets Citus shard a record table by the first column of its key.
"""

import sys
from functools import cache
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Column

from tallygate_server.store.columns import DAY, ID, INSTANT, JSON

Row = dict[str, Any]
Table = sa.Table

metadata = sa.MetaData(naming_convention={"pk": "%(table_name)s_pkey"})


@cache
def row_keys(table: sa.Table) -> tuple[str, ...]:
    """As plain interned strings: with SQLAlchemy's own, a look-up in a row takes twice as long."""
    return tuple(sys.intern("".join(name)) for name in table.columns.keys())  # noqa: SIM118


def _texts(*names: str, nullable: bool = True) -> list[Column[str]]:
    return [Column(name, sa.Text, nullable=nullable) for name in names]


def _records(name: str, *columns: Column[Any] | sa.PrimaryKeyConstraint) -> sa.Table:
    """`day` is the UTC day that reports count a record under; retention goes by `received_at`."""
    return sa.Table(
        name,
        metadata,
        *columns,
        Column("received_at", INSTANT, nullable=False),
        Column("day", DAY, nullable=False),
        # Serves reports, export and retention alike, and grows at its end, where writes are cheap.
        sa.Index(f"{name}_by_day", "day", "received_at"),
        info={"holds_records": True},
    )


def _ping_columns() -> list[Column[Any]]:
    return [
        Column("request_id", ID, primary_key=True),
        *_texts("telemetry_type", "stream", nullable=False),
        Column("instance_id", ID),
        *_texts("sdk", "component", "sdk_version", "platform_version"),
        *_texts("os", "arch", "runtime_version", "deployment_mode", "endpoint_type"),
        *_texts("license_tier", "environment_class", "edition", "platform_deployment_mode"),
        Column("features", JSON, nullable=False),
    ]


def _install_run_columns() -> list[Column[Any]]:
    return [
        Column("install_id", ID, primary_key=True),
        Column("machine_id", ID, primary_key=True),
        Column("sent_at", INSTANT, nullable=False),
        *_texts("agent_version", "agent_channel", "agent_os", "agent_arch", nullable=False),
        Column("agent_os_version", sa.Text, nullable=False),
        Column("is_test", sa.Boolean, nullable=False),
        Column("country", sa.Text),
    ]


pings = _records("pings", *_ping_columns())

synthetic_pings = _records(
    "synthetic_pings", *_ping_columns(), Column("occurred_at", INSTANT, nullable=False)
)

install_beacons = _records(
    "install_beacons",
    *_install_run_columns(),
    Column("outcome", sa.Text, primary_key=True),
    Column("install_method", sa.Text, nullable=False),
    Column("duration_ms", sa.BigInteger, nullable=False),
    *_texts("failure_step", "failure_class"),
)
sa.Index("install_beacons_by_machine", install_beacons.c.machine_id, install_beacons.c.sent_at)

install_events = _records(
    "install_events",
    *_install_run_columns(),
    Column("batch_id", ID, primary_key=True),
    Column("position", sa.Integer, primary_key=True),
    Column("session_id", ID, nullable=False),
    Column("t", INSTANT, nullable=False),
    Column("name", sa.Text, nullable=False),
    Column("props", JSON, nullable=False),
)
sa.Index("install_events_by_name", install_events.c.name, install_events.c.t)
sa.Index("install_events_by_machine", install_events.c.machine_id, install_events.c.t)

analytics_events = _records(
    "analytics_events",
    Column("event_id", ID, primary_key=True),
    Column("event_name", sa.Text, nullable=False),
    Column("occurred_at", INSTANT, nullable=False),
    Column("installation_id", ID, nullable=False),
    Column("instance_id", ID, nullable=False),
    Column("session_id", ID),
    *_texts("deployment_mode", "commit_hash", "app_version", "platform"),
    *_texts("module", "loop_stage", nullable=False),
    *_texts("owner_module", "execution_kind", "phase", "outcome", "error_category", "code"),
    *_texts("tool_name", "provider", "model", "provider_base_url"),
    # Only the properties that have no column above.
    Column("properties", JSON, nullable=False),
)

app_events = _records(
    "app_events",
    Column("app", ID, nullable=False),
    Column("event_id", ID, nullable=False),
    Column("name", sa.Text, nullable=False),
    Column("occurred_at", INSTANT, nullable=False),
    Column("installation_id", ID, nullable=False),  # empty if there is none, being part of the key
    Column("session_id", ID),
    *_texts("app_version", "os", "arch", "error", "library", "country"),
    Column("props", JSON, nullable=False),
    # With the installation first, a batch touches few pages of the index, and Citus can count
    # distinct installations on its workers.
    sa.PrimaryKeyConstraint("installation_id", "app", "event_id"),
)

RECORD_TABLES = tuple(
    table for table in metadata.tables.values() if table.info.get("holds_records")
)


def _rollup(name: str, of: sa.Table, keys: str, amounts: str = "") -> sa.Table:
    """Counts of a record table, grouped by `keys`. store/rollups/ says how they stay exact.

    Every key and amount is named after a field of the reports' source for that table.
    """
    return sa.Table(
        name,
        metadata,
        Column("slice", sa.BigInteger, primary_key=True, autoincrement=False),
        Column("position", sa.Integer, primary_key=True, autoincrement=False),
        Column("day", DAY, nullable=False),
        *(Column(key, of.c[key].type if key in of.c else sa.Text) for key in keys.split()),
        *(Column(amount, sa.BigInteger, nullable=False) for amount in f"records {amounts}".split()),
        info={"rolls_up": of},
        sqlite_with_rowid=False,
    )


_ATTRIBUTION = "app_version platform module owner_module execution_kind phase"
# A report reads the first of a table's rollups that has all the fields that it needs.
_ROLLUPS = (
    _rollup(
        "analytics_by_instance",
        analytics_events,
        "installation_id instance_id app_version platform",
    ),
    _rollup(
        "analytics_by_stage", analytics_events, f"event_name {_ATTRIBUTION} loop_stage outcome"
    ),
    _rollup(
        "analytics_by_module",
        analytics_events,
        f"installation_id event_name {_ATTRIBUTION} error_category code",
    ),
    _rollup(
        "analytics_by_session",
        analytics_events,
        f"session_id {_ATTRIBUTION} other_stage",
        "loop_start model_request model_response tool_prepare permission_check tool_call loop_end"
        " module_event",
    ),
    _rollup("app_events_by_installation", app_events, "app installation_id app_version os error"),
    _rollup("app_events_by_name", app_events, "app installation_id name app_version os error"),
)


@cache
def rollups_of(table: sa.Table) -> tuple[sa.Table, ...]:
    return tuple(rollup for rollup in _ROLLUPS if rollup.info["rolls_up"] is table)


# A slice is the records of one day that were received after the previous slice, up to `last_at`.
rollup_slices = sa.Table(
    "rollup_slices",
    metadata,
    Column("table_name", sa.Text, primary_key=True),
    Column("day", DAY, primary_key=True),
    Column("last_at", INSTANT, primary_key=True),
    Column("slice", sa.BigInteger, nullable=False),
    Column("begun_at", INSTANT, nullable=False),
    Column("is_complete", sa.Boolean, nullable=False),
)

# A mark says that records of this day, received from `first_at` on, were added or deleted.
rollup_marks = sa.Table(
    "rollup_marks",
    metadata,
    Column("table_name", sa.Text, primary_key=True),
    Column("day", DAY, primary_key=True),
    Column("writer", sa.Text, primary_key=True),
    Column("first_at", INSTANT, nullable=False),
    Column("stamp", sa.BigInteger, nullable=False),  # a new random number with every change
    sqlite_with_rowid=False,
)

# store/history/ says what these two hold, and how they stay exact.
history_ledgers = sa.Table(
    "history_ledgers",
    metadata,
    *(Column(name, sa.Text, primary_key=True) for name in ("table_name", "app")),
    *_texts("closed_to", "counted_before", "purged_to", "unknown_to", nullable=False),
)

history_totals = sa.Table(
    "history_totals",
    metadata,
    *(
        Column(name, sa.Text, primary_key=True)
        for name in ("table_name", "app", "report", "dimensions", "kind")
    ),
    Column("day", DAY, primary_key=True),
    Column("totals", sa.Text, nullable=False),
)

ingest_counts = sa.Table(
    "ingest_counts",
    metadata,
    Column("day", DAY, primary_key=True),
    *(
        Column(name, sa.Text, primary_key=True)
        for name in ("route", "outcome", "reason", "field", "client_version", "value")
    ),
    Column("count", sa.BigInteger, nullable=False),
    Column("last_at", INSTANT),  # when the count last rose
)

# The event names that each app has used on the present day of receipt, to limit their number.
app_event_names = sa.Table(
    "app_event_names",
    metadata,
    Column("day", DAY, primary_key=True),
    Column("app", ID, primary_key=True),
    Column("name", ID, primary_key=True),
)

tokens = sa.Table(
    "tokens",
    metadata,
    Column("secret_hash", ID, primary_key=True),
    *_texts("id", "kind", "name", "scopes", nullable=False),
    Column("parent_id", sa.Text),
    Column("created_at", INSTANT, nullable=False),
    Column("expires_at", INSTANT),
    Column("revoked_at", INSTANT),
)

# Each row stands for erased records that must not come back: those of one id whose own time is
# in the span, or with an empty `id_hash`, those of the table `subject` received in the span.
erasures = sa.Table(
    "erasures",
    metadata,
    Column("subject", sa.Text, primary_key=True),
    Column("id_hash", ID, primary_key=True),
    Column("first_at", INSTANT, primary_key=True),
    Column("last_at", INSTANT, primary_key=True),
    Column("erased_at", INSTANT, nullable=False),
)

# One row, whose JSON holds the alerts that all cores share and the lease on posting them.
alert_ledgers = sa.Table(
    "alert_ledgers",
    metadata,
    Column("name", sa.Text, primary_key=True),
    Column("ledger", sa.Text, nullable=False),
)

operator_config = sa.Table(
    "operator_config",
    metadata,
    Column("name", sa.Text, primary_key=True),
    Column("value", sa.Text, nullable=False),
)
