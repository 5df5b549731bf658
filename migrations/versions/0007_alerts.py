"""Keep alerts, and when each count last rose"""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

INSTANT = sa.Text().with_variant(sa.DateTime(timezone=True), "postgresql")


def upgrade() -> None:
    op.add_column(
        "ingest_counts", sa.Column("last_at", INSTANT, comment="When the count last rose.")
    )
    op.create_table(
        "alert_ledgers",
        sa.Column("name", sa.Text(), nullable=False, comment="Always shared."),
        sa.Column("ledger", sa.Text(), nullable=False, comment="The alerts, as a JSON object."),
        sa.PrimaryKeyConstraint("name", name="alert_ledgers_pkey"),
        comment="One row with the alerts that all cores share, and the lease on posting them.",
    )


def downgrade() -> None:
    op.drop_table("alert_ledgers")
    op.drop_column("ingest_counts", "last_at")
