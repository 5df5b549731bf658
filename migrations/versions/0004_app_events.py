"""Keep the events of apps"""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0004"
down_revision = "0003"

TEXT = sa.Text()
ID = TEXT.with_variant(sa.Text(collation="C"), "postgresql")
INSTANT = TEXT.with_variant(sa.DateTime(timezone=True), "postgresql")
DAY = TEXT.with_variant(sa.Date(), "postgresql")
JSON = TEXT.with_variant(postgresql.JSONB(), "postgresql")

# What each rollup counts by, besides the day, the app and the installation.
ROLLUPS = {
    "app_events_by_installation": ("app_version", "os", "error"),
    "app_events_by_name": ("name", "app_version", "os", "error"),
}


def required(name: str, kind: sa.types.TypeEngine[Any], comment: str) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, comment=comment)


def rolled_up(name: str, kind: sa.types.TypeEngine[Any]) -> sa.Column[Any]:
    return sa.Column(name, kind, comment=f"As report_app_events.{name}.")


def upgrade() -> None:
    op.create_table(
        "app_events",
        required("app", ID, "The name of the app that sent it."),
        required("event_id", ID, "The client's id of the event, or else a digest of it."),
        required("name", TEXT, "What happened. (other) stands for names past the daily limit."),
        required("occurred_at", INSTANT, "When it happened by the client's clock, if it said."),
        required("installation_id", ID, "The installation. Empty if the event had none."),
        sa.Column("session_id", ID, comment="The run or visit that it belongs to."),
        sa.Column("app_version", TEXT, comment="The app's version."),
        sa.Column("os", TEXT, comment="The operating system, as the client spelled it."),
        sa.Column("arch", TEXT, comment="The processor architecture, as the client spelled it."),
        sa.Column("error", TEXT, comment="The type of the error. Null if the event is no error."),
        sa.Column("library", TEXT, comment="The library that sent it, with its version."),
        sa.Column("country", TEXT, comment="Two letters of ISO 3166-1, from a trusted proxy."),
        required("props", JSON, "A JSON object of the event's properties, scrubbed."),
        required("received_at", INSTANT, "When the gateway received it. Retention goes by this."),
        required("day", DAY, "The UTC day of occurred_at, or if implausible, of received_at."),
        sa.PrimaryKeyConstraint("installation_id", "app", "event_id", name="app_events_pkey"),
        comment="The events of apps, one row for each. See also report_app_events.",
    )
    op.create_index("app_events_by_day", "app_events", ["day", "received_at"])
    op.create_table(
        "app_event_names",
        required("day", DAY, "The UTC day of receipt."),
        required("app", ID, "The app's name."),
        required("name", ID, "An event name that it has used."),
        sa.PrimaryKeyConstraint("day", "app", "name", name="app_event_names_pkey"),
        comment="The event names that each app has used today, kept to limit their number.",
    )
    for table, keys in ROLLUPS.items():
        op.create_table(
            table,
            required("slice", sa.BigInteger(), "The row of rollup_slices that it is part of."),
            required("position", sa.Integer(), "The row's number in its slice."),
            required("day", DAY, "As report_app_events.day."),
            *(rolled_up(name, ID) for name in ("app", "installation_id")),
            *(rolled_up(name, TEXT) for name in keys),
            required("records", sa.BigInteger(), "The number of events."),
            sa.PrimaryKeyConstraint("slice", "position", name=f"{table}_pkey"),
            sqlite_with_rowid=False,
            comment="A rollup: counts of app_events that speed up reports. It lags behind the"
            " events, and rollup_slices says how far it reaches.",
        )


def downgrade() -> None:
    for table in ("rollup_marks", "rollup_slices"):
        op.execute(f"DELETE FROM {table} WHERE table_name = 'app_events'")
    for table in (*ROLLUPS, "app_event_names", "app_events"):
        op.drop_table(table)
