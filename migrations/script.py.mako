"""${message}"""

# Rules for a revision. Delete them once it keeps them.
#
# - Number it: `alembic revision --autogenerate --rev-id 0002 -m "..."`.
# - Never edit a released revision, and import nothing from tallygate_server: both change history.
# - The release before this one keeps running during an upgrade. Add columns as nullable,
#   and drop or rename nothing that it still uses.
# - Give each new table and column a `comment="..."`, in `op.create_table` and in `sa.Column`.
# - To drop or retype a column that a `report_*` view reads, drop the view and create it again.
# - On a large PostgreSQL table, build an index CONCURRENTLY, in `autocommit_block()`.
# - Add no serial id and no second unique key: Citus cannot shard them.
# - It must work with `--sql`, so it may not read from the database.

import sqlalchemy as sa
from alembic import op
${imports if imports else ""}
revision = ${repr(up_revision)}
down_revision = ${repr(down_revision)}


def upgrade() -> None:
    ${upgrades if upgrades else "pass"}


def downgrade() -> None:
    ${downgrades if downgrades else "pass"}
