"""Keeps the schema and this release in step, through Alembic."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa

from tallygate_server.errors import OperatorError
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


def revisions() -> list[str]:
    """Oldest first. Read from the file names, since importing Alembic would slow a restart."""
    return sorted(file.name.partition("_")[0] for file in _MIGRATIONS.glob("versions/*_*.py"))


def current_revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    return connection.scalars(sa.text("SELECT version_num FROM alembic_version")).first()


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
    known = revisions()
    if current == known[-1]:
        return
    if current is not None and current not in known:
        raise OperatorError(
            f"database {database} has schema revision {current}, newer than this release knows"
            f" ({known[-1]}): upgrade Tallygate"
        )
    if not migrate:
        raise OperatorError(
            f"database {database} has schema revision {current or 'none'} and needs {known[-1]}:"
            " run `tallygate db upgrade` (or `alembic upgrade head`) on it, or start with --migrate"
        )
    from alembic import command

    command.upgrade(alembic_config(database), "head")
