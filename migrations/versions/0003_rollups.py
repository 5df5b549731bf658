"""Roll analytics events up into ordinary tables"""

from typing import Any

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
# Any other column of a rollup is one of analytics_events.
COMMENTS = {
    "slice": "The row of rollup_slices whose events this row counts.",
    "position": "The row's number in its slice.",
    "records": "The number of events.",
    "other_stage": "The loop stage, if it has no column of its own.",
    **{stage: f"The number of events at the loop stage {stage}." for stage in STAGES.split()},
}


def rolled_up(name: str, kind: sa.types.TypeEngine[Any], *, nullable: bool) -> sa.Column[Any]:
    comment = COMMENTS.get(name, f"As analytics_events.{name}.")
    return sa.Column(name, kind, nullable=nullable, comment=comment)


def required(name: str, kind: sa.types.TypeEngine[Any], comment: str) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, comment=comment)


def upgrade() -> None:
    for table, (ids, keys, amounts) in ROLLUPS.items():
        op.create_table(
            table,
            rolled_up("slice", sa.BigInteger(), nullable=False),
            rolled_up("position", sa.Integer(), nullable=False),
            rolled_up("day", DAY, nullable=False),
            *(rolled_up(name, ID, nullable=True) for name in ids.split()),
            *(rolled_up(name, TEXT, nullable=True) for name in keys.split()),
            *(
                rolled_up(name, sa.BigInteger(), nullable=False)
                for name in ("records", *amounts.split())
            ),
            sa.PrimaryKeyConstraint("slice", "position", name=f"{table}_pkey"),
            sqlite_with_rowid=False,
            comment="A rollup: counts of analytics_events that speed up reports. It lags behind"
            " the events, and rollup_slices says how far it reaches.",
        )
    op.create_table(
        "rollup_slices",
        required("table_name", TEXT, "The record table."),
        required("day", DAY, "The day of its records."),
        required("last_at", INSTANT, "It holds what was received up to this time."),
        required("slice", sa.BigInteger(), "Its number, which its rows in the rollups carry."),
        required("begun_at", INSTANT, "When a core began to write it."),
        required("is_complete", sa.Boolean(), "Whether all of its rows have been written."),
        sa.PrimaryKeyConstraint("table_name", "day", "last_at", name="rollup_slices_pkey"),
        comment="The parts in which a day's records are rolled up, in order of receipt.",
    )
    op.create_table(
        "rollup_marks",
        required("table_name", TEXT, "The record table."),
        required("day", DAY, "The day of the changed records."),
        required("writer", TEXT, "Keeps cores apart, so that none waits for another's row."),
        required("first_at", INSTANT, "The earliest receipt among the changed records."),
        required("stamp", sa.BigInteger(), "A random number that is new with each change."),
        sa.PrimaryKeyConstraint("table_name", "day", "writer", name="rollup_marks_pkey"),
        sqlite_with_rowid=False,
        comment="Records were added or deleted: the day's slices that reach first_at are stale.",
    )
    # The cache that rollups replace. It holds ids, which no erasure would reach any more.
    # Release 0.1 does without it for ingest, but not without analytics_days, which therefore stays.
    op.drop_table("analytics_summaries")


def downgrade() -> None:
    op.create_table(
        "analytics_summaries",
        sa.Column("day", DAY, nullable=False),
        sa.Column("name", TEXT, nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("groups", TEXT, nullable=False),
        sa.PrimaryKeyConstraint("day", "name", name="analytics_summaries_pkey"),
    )
    op.execute("DELETE FROM analytics_days")
    op.execute(
        "INSERT INTO analytics_days"
        " SELECT day, 1, max(received_at) FROM analytics_events GROUP BY day"
    )
    for table in ("rollup_marks", "rollup_slices", *ROLLUPS):
        op.drop_table(table)
