"""Keep the totals of days that retention deletes"""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

DAY = sa.Text().with_variant(sa.Date(), "postgresql")


def text(name: str, comment: str) -> sa.Column[str]:
    return sa.Column(name, sa.Text(), nullable=False, comment=comment)


def subject() -> list[sa.Column[str]]:
    return [
        text("table_name", "The table of the records that were counted."),
        text("app", "The app whose events were counted. Empty for other records."),
    ]


def upgrade() -> None:
    op.create_table(
        "history_ledgers",
        *subject(),
        text("closed_to", "The last day that history has. Like the others, empty if none."),
        text("counted_before", "The sums count those days' records received before this time."),
        text("purged_to", "The last of those days that retention has reached."),
        text("unknown_to", "Nothing is known up to this day."),
        sa.PrimaryKeyConstraint("table_name", "app", name="history_ledgers_pkey"),
        comment="How far history_totals reaches, for each record table and each app.",
    )
    op.create_table(
        "history_totals",
        *subject(),
        text("report", "The report that has these figures."),
        text("dimensions", "What the figures are grouped by, with commas. Empty for no grouping."),
        text("kind", "sums for a day's sums; day, week or month for figures that do not add up."),
        sa.Column("day", DAY, nullable=False, comment="The first UTC day of the period."),
        text("totals", "A JSON array with an object for each group, or null if over 2,000."),
        sa.PrimaryKeyConstraint(
            *("table_name", "app", "report", "dimensions", "kind", "day"),
            name="history_totals_pkey",
        ),
        comment="Reports' figures for the periods that retention has deleted from. It has no id.",
    )


def downgrade() -> None:
    op.drop_table("history_totals")
    op.drop_table("history_ledgers")
