"""The first schema"""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0001"
down_revision = None

TEXT = sa.Text()
ID = TEXT.with_variant(sa.Text(collation="C"), "postgresql")
INSTANT = TEXT.with_variant(sa.DateTime(timezone=True), "postgresql")
DAY = TEXT.with_variant(sa.Date(), "postgresql")
JSON = TEXT.with_variant(postgresql.JSONB(), "postgresql")

Columns = list[sa.Column[Any]]


def required(kind: sa.types.TypeEngine[Any], names: str) -> Columns:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def optional(kind: sa.types.TypeEngine[Any], names: str) -> Columns:
    return [sa.Column(name, kind) for name in names.split()]


def create(table: str, key: str, columns: Columns) -> None:
    op.create_table(table, *columns, sa.PrimaryKeyConstraint(*key.split(), name=f"{table}_pkey"))


def create_records(table: str, key: str, columns: Columns) -> None:
    create(table, key, columns + required(INSTANT, "received_at") + required(DAY, "day"))
    op.create_index(f"{table}_by_day", table, ["day", "received_at"])


def ping() -> Columns:
    return (
        required(ID, "request_id")
        + required(TEXT, "telemetry_type stream")
        + optional(ID, "instance_id")
        + optional(TEXT, "sdk component sdk_version platform_version os arch runtime_version")
        + optional(TEXT, "deployment_mode endpoint_type license_tier environment_class")
        + optional(TEXT, "edition platform_deployment_mode")
        + required(JSON, "features")
    )


def install_run() -> Columns:
    return (
        required(ID, "install_id machine_id")
        + required(INSTANT, "sent_at")
        + required(TEXT, "agent_version agent_channel agent_os agent_arch agent_os_version")
        + required(sa.Boolean(), "is_test")
        + optional(TEXT, "country")
    )


def upgrade() -> None:
    create_records("pings", "request_id", ping())
    create_records("synthetic_pings", "request_id", ping() + required(INSTANT, "occurred_at"))

    create_records(
        "install_beacons",
        "install_id machine_id outcome",
        install_run()
        + required(TEXT, "outcome install_method")
        + required(sa.BigInteger(), "duration_ms")
        + optional(TEXT, "failure_step failure_class"),
    )
    op.create_index("install_beacons_by_machine", "install_beacons", ["machine_id", "sent_at"])

    create_records(
        "install_events",
        "install_id machine_id batch_id position",
        install_run()
        + required(ID, "batch_id")
        + required(sa.Integer(), "position")
        + required(ID, "session_id")
        + required(INSTANT, "t")
        + required(TEXT, "name")
        + required(JSON, "props"),
    )
    op.create_index("install_events_by_name", "install_events", ["name", "t"])
    op.create_index("install_events_by_machine", "install_events", ["machine_id", "t"])

    create_records(
        "analytics_events",
        "event_id",
        required(ID, "event_id")
        + required(TEXT, "event_name")
        + required(INSTANT, "occurred_at")
        + required(ID, "installation_id instance_id")
        + optional(ID, "session_id")
        + optional(TEXT, "deployment_mode commit_hash app_version platform")
        + required(TEXT, "module loop_stage")
        + optional(TEXT, "owner_module execution_kind phase outcome error_category code")
        + optional(TEXT, "tool_name provider model provider_base_url")
        + required(JSON, "properties"),
    )
    create(
        "analytics_days",
        "day",
        required(DAY, "day")
        + required(sa.BigInteger(), "revision")
        + required(INSTANT, "changed_at"),
    )
    create(
        "analytics_summaries",
        "day name",
        required(DAY, "day")
        + required(TEXT, "name")
        + required(sa.BigInteger(), "revision")
        + required(TEXT, "groups"),
    )

    create(
        "ingest_counts",
        "day route outcome reason field client_version value",
        required(DAY, "day")
        + required(TEXT, "route outcome reason field client_version value")
        + required(sa.BigInteger(), "count"),
    )
    create(
        "tokens",
        "secret_hash",
        required(ID, "secret_hash")
        + required(TEXT, "id kind name scopes")
        + optional(TEXT, "parent_id")
        + required(INSTANT, "created_at")
        + optional(INSTANT, "expires_at revoked_at"),
    )
    create("operator_config", "name", required(TEXT, "name value"))


def downgrade() -> None:
    for table in (
        "operator_config",
        "tokens",
        "ingest_counts",
        "analytics_summaries",
        "analytics_days",
        "analytics_events",
        "install_events",
        "install_beacons",
        "synthetic_pings",
        "pings",
    ):
        op.drop_table(table)
