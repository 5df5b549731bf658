"""Remember erasures, so that a client's retry cannot bring erased records back"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
INSTANT = sa.Text().with_variant(sa.DateTime(timezone=True), "postgresql")

# Each column's type and comment.
COLUMNS = {
    "subject": (sa.Text(), "The kind of id, such as machine_id. With no id_hash, a table's name."),
    "id_hash": (ID, "A keyed hash of the id or of one record's key. Empty for a span of receipt."),
    "first_at": (INSTANT, "The earliest time that an erased record has."),
    "last_at": (INSTANT, "The latest time that an erased record has."),
    "erased_at": (INSTANT, "When it was erased. The row expires with retention."),
}


def upgrade() -> None:
    op.create_table(
        "erasures",
        *(
            sa.Column(name, kind, nullable=False, comment=comment)
            for name, (kind, comment) in COLUMNS.items()
        ),
        sa.PrimaryKeyConstraint("subject", "id_hash", "first_at", "last_at", name="erasures_pkey"),
        comment="What was erased, so that a client's retry cannot bring it back. It holds no id.",
    )


def downgrade() -> None:
    op.drop_table("erasures")
