"""Roll analytics events up into ordinary tables"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

TEXT = sa.Text()
ID = TEXT.with_variant(sa.Text(collation="C"), "postgresql")
INSTANT = TEXT.with_variant(sa.DateTime(timezone=True), "postgresql")
DAY = TEXT.with_variant(sa.Date(), "postgresql")

ATTRIBUTION = "app_version platform module owner_module execution_kind phase"
STAGES = (
    "loop_start model_request model_response tool_prepare permission_check tool_call loop_end"
    " module_event"
)
# Each table's ids, its other keys, and what it counts besides records.
ROLLUPS = {
    "analytics_by_instance": ("installation_id instance_id", "app_version platform", ""),
    "analytics_by_stage": ("", f"event_name {ATTRIBUTION} loop_stage outcome", ""),
    "analytics_by_module": ("installation_id", f"event_name {ATTRIBUTION} error_category code", ""),
    "analytics_by_session": ("session_id", f"{ATTRIBUTION} other_stage", STAGES),
}


def upgrade() -> None:
    for table, (ids, keys, amounts) in ROLLUPS.items():
        op.create_table(
            table,
            sa.Column("slice", sa.BigInteger(), nullable=False),
            sa.Column("position", sa.Integer(), nullable=False),
            sa.Column("day", DAY, nullable=False),
            *(sa.Column(name, ID) for name in ids.split()),
            *(sa.Column(name, TEXT) for name in keys.split()),
            *(
                sa.Column(name, sa.BigInteger(), nullable=False)
                for name in ("records", *amounts.split())
            ),
            sa.PrimaryKeyConstraint("slice", "position", name=f"{table}_pkey"),
            sqlite_with_rowid=False,
        )
    op.create_table(
        "rollup_slices",
        sa.Column("table_name", TEXT, nullable=False),
        sa.Column("day", DAY, nullable=False),
        sa.Column("last_at", INSTANT, nullable=False),
        sa.Column("slice", sa.BigInteger(), nullable=False),
        sa.Column("begun_at", INSTANT, nullable=False),
        sa.Column("is_complete", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("table_name", "day", "last_at", name="rollup_slices_pkey"),
    )
    op.create_table(
        "rollup_marks",
        sa.Column("table_name", TEXT, nullable=False),
        sa.Column("day", DAY, nullable=False),
        sa.Column("writer", TEXT, nullable=False),
        sa.Column("first_at", INSTANT, nullable=False),
        sa.Column("stamp", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("table_name", "day", "writer", name="rollup_marks_pkey"),
        sqlite_with_rowid=False,
    )
    # The cache that rollups replace. It holds ids, which no erasure would reach any more.
    op.drop_table("analytics_summaries")
    op.drop_table("analytics_days")


def downgrade() -> None:
    op.create_table(
        "analytics_days",
        sa.Column("day", DAY, nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("changed_at", INSTANT, nullable=False),
        sa.PrimaryKeyConstraint("day", name="analytics_days_pkey"),
    )
    op.create_table(
        "analytics_summaries",
        sa.Column("day", DAY, nullable=False),
        sa.Column("name", TEXT, nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("groups", TEXT, nullable=False),
        sa.PrimaryKeyConstraint("day", "name", name="analytics_summaries_pkey"),
    )
    op.execute(
        "INSERT INTO analytics_days"
        " SELECT day, 1, max(received_at) FROM analytics_events GROUP BY day"
    )
    for table in ("rollup_marks", "rollup_slices", *ROLLUPS):
        op.drop_table(table)
