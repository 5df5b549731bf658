"""Keep the events of apps"""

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

DESCRIPTIONS = ("app_version", "os", "arch", "error", "library", "country")


def upgrade() -> None:
    op.create_table(
        "app_events",
        sa.Column("app", ID, nullable=False),
        sa.Column("event_id", ID, nullable=False),
        sa.Column("name", TEXT, nullable=False),
        sa.Column("occurred_at", INSTANT, nullable=False),
        sa.Column("installation_id", ID, nullable=False),
        sa.Column("session_id", ID),
        *(sa.Column(name, TEXT) for name in DESCRIPTIONS),
        sa.Column("props", JSON, nullable=False),
        sa.Column("received_at", INSTANT, nullable=False),
        sa.Column("day", DAY, nullable=False),
        sa.PrimaryKeyConstraint("installation_id", "app", "event_id", name="app_events_pkey"),
    )
    op.create_index("app_events_by_day", "app_events", ["day", "received_at"])
    op.create_table(
        "app_event_names",
        sa.Column("day", DAY, nullable=False),
        sa.Column("app", ID, nullable=False),
        sa.Column("name", ID, nullable=False),
        sa.PrimaryKeyConstraint("day", "app", "name", name="app_event_names_pkey"),
    )


def downgrade() -> None:
    op.drop_table("app_event_names")
    op.drop_table("app_events")
