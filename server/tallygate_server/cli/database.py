"""`tallygate db` and `tallygate backup`. These open the database themselves."""

import re
from collections.abc import Callable
from pathlib import Path

import click
import msgspec
from alembic import command as alembic
from alembic.config import Config
from alembic.util import CommandError

from tallygate_server.cli import output
from tallygate_server.cli.confirming import can_ask, confirm, yes_option
from tallygate_server.cli.options import STORAGE, with_settings
from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings
from tallygate_server.store import drift, schema, tables
from tallygate_server.store.connecting.sqlite import keep_temporary_files_in
from tallygate_server.store.database import Database, open_database, url_of
from tallygate_server.store.upkeep import citus, compacting, copying
from tallygate_server.store.upkeep.backup import back_up
from tallygate_server.store.upkeep.downgrading import doomed_tables

_sql_option = click.option("--sql", is_flag=True, help="Print the SQL instead of running it.")


@click.command()
@with_settings(*STORAGE)
@click.argument("destination", type=click.Path(path_type=Path))
def backup(settings: Settings, destination: Path) -> None:
    """Copy the SQLite file consistently, while the gateway runs."""
    keep_temporary_files_in(settings.data_path)
    with Database(url_of(settings)) as database:
        back_up(database, destination)
    click.echo(f"Backed up {database} to {destination}.")


@click.group()
def db() -> None:
    """Migrate, compact, copy and distribute the database."""


@db.command()
@with_settings(*STORAGE, changes_database=True)
@click.argument("revision", default="head")
@_sql_option
def upgrade(settings: Settings, revision: str, sql: bool) -> None:
    """Bring the schema up to a revision, by default the newest."""
    _migrate(settings, alembic.upgrade, revision, sql)


@db.command(context_settings={"ignore_unknown_options": True})  # so that -1 is a revision
@with_settings(*STORAGE, changes_database=True)
@click.argument("revision")
@_sql_option
@yes_option
def downgrade(settings: Settings, revision: str, sql: bool, yes: bool) -> None:
    """Take the schema back to a revision.

    It asks before it drops records. `base` drops every table, and asks only on a terminal.
    """

    def move(config: Config, revision: str, sql: bool) -> None:
        is_meant = yes or sql or (revision == "base" and not can_ask())
        if not is_meant and (doomed := doomed_tables(config.attributes["database"], revision)):
            confirm(f"This downgrade drops every record in {', '.join(doomed)}")
        alembic.downgrade(config, revision, sql)

    _migrate(settings, move, revision, sql)


@db.command()
@with_settings(*STORAGE)
def current(settings: Settings) -> None:
    """Print the database's revision."""
    with open_database(settings) as database:
        _run(alembic.current, database)


@db.command()
@with_settings(*STORAGE)
def history(settings: Settings) -> None:
    """List the revisions that this release knows."""
    with Database(url_of(settings)) as database:
        _run(alembic.history, database)


@db.command()
@with_settings(*STORAGE)
def check(settings: Settings) -> None:
    """Fail if the schema differs from what this release expects."""
    with open_database(settings) as database:
        if database.file and not database.file.exists():
            raise OperatorError(f"there is no database at {database}")
        with database.reading() as connection:
            schema.require_revision(database, schema.current_revision(connection))
        if found := drift.differences(database):
            raise OperatorError("\n  ".join((f"the schema of {database} differs:", *found)))
    click.echo("No new upgrade operations detected.")


@db.command()
@with_settings(*STORAGE, changes_database=True)
def compact(settings: Settings) -> None:
    """Give the room of deleted records back to the disk.

    On SQLite, stop the gateway first. On PostgreSQL, each table is locked while it is rewritten.
    """
    with open_database(settings) as database:
        before, after = compacting.compact(database)
    click.echo(f"Compacted {database} from {before / 1e6:,.1f} MB to {after / 1e6:,.1f} MB.")


@db.command()
@with_settings(*STORAGE, changes_database=True)
def distribute(settings: Settings) -> None:
    """Shard the record tables over a Citus cluster, with the rows that they hold."""
    with open_database(settings) as database:
        citus.require_cluster(database)
        schema.require_current(database, migrate=False)
        for table in tables.RECORD_TABLES:
            news = "distributed" if citus.distribute(database, table) else "was distributed already"
            click.echo(f"{table.name}: {news}")


@db.command()
@with_settings(*STORAGE, changes_database=True)
def copy(settings: Settings) -> None:
    """Copy the SQLite file in --data-dir into the PostgreSQL at --database-url.

    Stop the gateway first. After an interruption, run it again.
    """
    keep_temporary_files_in(settings.data_path)
    embedded = msgspec.structs.replace(settings, database_url="")
    with Database(url_of(embedded)) as source, Database(url_of(settings)) as target:
        if target.file:
            raise OperatorError("copy needs the --database-url of a PostgreSQL database")
        if not (source.file and source.file.exists()):
            raise OperatorError(f"there is no database at {source}")
        schema.require_current(source, migrate=True)
        with target.reading() as connection:
            is_empty = schema.current_revision(connection) is None
        schema.require_current(target, migrate=is_empty)

        counts = {table: copying.count_rows(source, table) for table in copying.COPIED_TABLES}
        with output.progress_bar() as progress:
            task = progress.add_task("Copying", total=sum(counts.values()))
            for table in counts:
                for rows in copying.copy_table(source, target, table):
                    progress.advance(task, rows)
        _check_counts(counts, target)


def _check_counts(counts: dict[tables.Table, int], target: Database) -> None:
    found = {table: copying.count_rows(target, table) for table in counts}
    rows = [{"table": t.name, "sqlite": counts[t], "postgresql": found[t]} for t in counts]
    output.print_rows(list(rows[0]), rows, "table")
    if short := [table.name for table in counts if found[table] < counts[table]]:
        raise OperatorError(f"rows are missing from {', '.join(short)}; run the copy again")
    click.echo("The counts match." if found == counts else "All is copied, beside other rows.")


def _migrate(settings: Settings, move: Callable[..., None], revision: str, sql: bool) -> None:
    if not re.fullmatch(r"[\w+-]+(:[\w+-]+)?", revision):
        raise OperatorError("a revision is written like head, base, 0001, -1 or 0001:head")
    with open_database(settings) as database:
        if not sql:
            database.claim()
        _run(move, database, revision, sql)
        if not sql:
            with database.reading() as connection:
                click.echo(f"{database} is at {schema.current_revision(connection) or 'base'}.")


def _run(command: Callable[..., None], database: Database, *arguments: object) -> None:
    try:
        command(schema.alembic_config(database), *arguments)
    except CommandError as error:
        raise OperatorError(str(error)) from None
