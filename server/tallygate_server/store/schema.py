"""Keeps the schema and this release in step, through Alembic."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa

from tallygate_server.errors import OperatorError
from tallygate_server.store import sql
from tallygate_server.store.database import Database

if TYPE_CHECKING:
    from alembic.config import Config

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the migrations inside the package; a checkout has them at its root.
_MIGRATIONS = next(
    folder
    for folder in (_PACKAGE / "migrations", _PACKAGE.parents[1] / "migrations")
    if (folder / "env.py").exists()
)
# Every revision has this table, so it shows where Tallygate's tables are.
_FIRST_TABLE = "install_beacons"
_OUR_SCHEMA = sa.text(
    "SELECT coalesce((SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace"
    f" WHERE pg_class.oid = to_regclass('{_FIRST_TABLE}')), current_schema())"
)


def revisions() -> list[str]:
    """Oldest first. Read from the file names, since importing Alembic would slow a restart."""
    return sorted(file.name.partition("_")[0] for file in _MIGRATIONS.glob("versions/*_*.py"))


def version_table(connection: sa.Connection) -> sa.TableClause:
    """Where this database's revision is kept, or is to be kept.

    That is `alembic_version` in the schema of our tables, and never one further along the search
    path. If another application had that name first, it is `tallygate_version`.
    """
    schema = None if sql.is_sqlite(connection) else connection.scalar(_OUR_SCHEMA)
    usual, own = (
        sa.table(name, sa.column("version_num"), schema=schema)
        for name in ("alembic_version", "tallygate_version")
    )
    names = sa.inspect(connection).get_table_names(schema)
    if own.name in names:
        return own
    has_no_tables_of_ours = usual.name in names and _FIRST_TABLE not in names
    return own if has_no_tables_of_ours and connection.scalar(sa.select(usual)) else usual


def current_revision(connection: sa.Connection) -> str | None:
    table = version_table(connection)
    if not sa.inspect(connection).has_table(table.name, table.schema):
        return None
    return connection.scalars(sa.select(table)).first()


def alembic_config(database: Database) -> "Config":
    from alembic.config import Config

    # No URL goes through the config: a % in it would crash Alembic and print the password.
    config = Config(stdout=sys.stdout, attributes={"database": database})
    config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
    return config


def require_current(database: Database, *, migrate: bool) -> None:
    """Claims an SQLite file, whose next use is to be written."""
    database.claim()
    database.require_fit()
    with database.writing() as connection:
        current = current_revision(connection)
    if migrate and current in (None, *revisions()[:-1]):
        from alembic import command

        command.upgrade(alembic_config(database), "head")
    else:
        require_revision(database, current)


def require_revision(database: Database, current: str | None) -> None:
    """Unless `current` is this release's newest, say what the operator must do."""
    *earlier, newest = revisions()
    if current == newest:
        return
    if current is None or current in earlier:
        raise OperatorError(
            f"database {database} has schema revision {current or 'none'} and needs {newest}:"
            " run `tallygate db upgrade` (or `alembic upgrade head`) on it, or start with --migrate"
        )
    if not re.fullmatch(r"\d{4}", current):
        raise OperatorError(
            f"database {database} has Tallygate's tables, but its alembic_version holds"
            f" {current}, a revision of another application: give each a schema of its own"
        )
    raise OperatorError(
        f"database {database} has schema revision {current}, newer than this release knows"
        f" ({newest}): upgrade Tallygate"
    )
