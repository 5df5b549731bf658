"""Runs the revisions for `alembic` in a checkout, for `tallygate db`, and for a starting core."""

import logging
from typing import Any, Literal

from alembic import context
from alembic.util import CommandError

from tallygate_server.errors import OperatorError
from tallygate_server.settings import SettingsError, load_settings
from tallygate_server.store import columns, drift, schema
from tallygate_server.store.database import Database, open_database
from tallygate_server.store.tables import metadata
from tallygate_server.stray_variables import find_strays, require_certain_database

# Any number will do, as long as every Tallygate takes the same one.
_MIGRATION_LOCK = 0x7A117
_ON_POSTGRESQL = {
    columns.INSTANT: "sa.DateTime(timezone=True)",
    columns.DAY: "sa.Date()",
    columns.JSON: "postgresql.JSONB()",
}
_POSTGRESQL_GUARDS = (
    # Cores that start together with --migrate take turns.
    "SET LOCAL lock_timeout = '10min'",
    f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})",
    # A migration that waits for a lock makes all ingest wait behind it, so it gives up early.
    "SET LOCAL lock_timeout = '5s'",
    "SET LOCAL statement_timeout = '10min'",
)
# SQLite alters a table by dropping it and renaming a copy. Without this, a view on the table,
# ours or a DBA's, makes the renaming fail.
_SQLITE_GUARDS = ("PRAGMA legacy_alter_table = ON",)


def _render_type(kind: str, item: Any, autogen: Any) -> str | Literal[False]:
    """A revision may not import our column types, so it gets the plain ones beneath them."""
    if kind != "type" or item not in _ON_POSTGRESQL:
        return False
    if item is columns.JSON:
        autogen.imports.add("from sqlalchemy.dialects import postgresql")
    return f'sa.Text().with_variant({_ON_POSTGRESQL[item]}, "postgresql")'


def _migrate(database: Database, **where: Any) -> None:
    """All pending revisions run in one transaction: a database is upgraded whole or not at all."""
    context.configure(
        target_metadata=metadata,
        transactional_ddl=True,
        render_as_batch=True,
        render_item=_render_type,
        include_object=drift.is_our_concern,
        autogenerate_plugins=drift.COMPARED,
        **where,
    )
    with context.begin_transaction():
        for guard in _SQLITE_GUARDS if database.file else _POSTGRESQL_GUARDS:
            context.execute(guard)
        context.run_migrations()


def _run(database: Database) -> None:
    if context.is_offline_mode():
        _migrate(database, dialect_name=database.url.get_backend_name(), literal_binds=True)
        return
    if database.file and not database.file.exists():
        database.claim()
    # Without the claim, a gateway may be writing the file.
    only_reads = database.file and not database.is_claimed
    with database.reading() if only_reads else database.writing(long_work=True) as connection:
        with connection.begin():
            table = schema.version_table(connection)
        _migrate(
            database,
            connection=connection,
            version_table=table.name,
            version_table_schema=table.schema,
        )


def _changes_the_database() -> bool:
    command = getattr(context.config.cmd_opts, "cmd", None)
    moves = command is not None and command[0].__name__ in ("upgrade", "downgrade", "stamp")
    return moves and not context.is_offline_mode()


if given := context.config.attributes.get("database"):
    _run(given)
else:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("alembic.runtime.migration").setLevel(logging.INFO)
    try:
        settings = load_settings()
        if _changes_the_database():
            require_certain_database(settings)
        for stray in find_strays():
            logging.warning("Warning: %s", stray)
        with open_database(settings) as configured:
            if _changes_the_database():
                configured.claim()
            _run(configured)
    except (OperatorError, SettingsError) as error:
        raise CommandError(str(error)) from None
