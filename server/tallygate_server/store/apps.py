"""Apps, and the event names that each has used today.

An app is a row of `operator_config`, so whatever carries the config carries the apps. The row
outlives its app: it stops the records that were on their way when the app was deleted.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import msgspec
import sqlalchemy as sa

from tallygate_server.store import config, sql
from tallygate_server.store.tables import Row, Table, app_event_names, operator_config

_PREFIX = "app."
# PostgreSQL's advisory lock on all apps. SQLite has one writer, and needs none.
_LOCK = 0x7467_6170_7073
_ROWS_NAMED = sa.select(operator_config).where(
    operator_config.c.name.in_(sa.bindparam("names", expanding=True))
)


class App(msgspec.Struct, frozen=True):
    name: str
    key: str  # empty once the app is deleted
    created_at: str
    deleted_at: str = ""  # when an app of this name was last deleted
    has_records_to_delete: bool = False


def among(stored: Mapping[str, Any]) -> dict[str, App]:
    """The apps in the operator's config by name, deleted ones too."""
    names = sorted(name for name in stored if name.startswith(_PREFIX))
    return {app.name: app for app in (msgspec.convert(stored[name], App) for name in names)}


def names(connection: sa.Connection) -> list[str]:
    return [name for name, app in among(config.load(connection)).items() if app.key]


def change(connection: sa.Connection, decide: Callable[[dict[str, App]], App]) -> App:
    """Save what `decide` returns. Meanwhile no other core changes an app or stores its records."""
    if not sql.is_sqlite(connection):
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_LOCK)))
    app = decide(among(config.load(connection)))
    config.update(connection, {_PREFIX + app.name: msgspec.to_builtins(app)})
    return app


def deleted_since(connection: sa.Connection, rows: Sequence[Row]) -> set[int]:
    """The indexes of the rows whose app is gone. No app can be deleted until the commit."""
    if not sql.is_sqlite(connection):
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock_shared({_LOCK})")
    known = _named(connection, {row["app"] for row in rows})
    deleted = {name: app for name, app in known.items() if app.deleted_at}
    return {
        index
        for index, row in enumerate(rows if deleted else ())
        if (app := deleted.get(row["app"]))
        and (not app.key or row["received_at"] <= app.deleted_at)
    }


def left_behind_by(connection: sa.Connection, table: Table, app: App) -> sa.ColumnElement[bool]:
    """A deleted app's records. None once another core has finished and freed the name."""
    if _named(connection, [app.name])[app.name].has_records_to_delete:
        return table.c.app == app.name
    return sa.false()


def _named(connection: sa.Connection, names: Iterable[str]) -> dict[str, App]:
    found = connection.execute(_ROWS_NAMED, {"names": [_PREFIX + name for name in names]})
    return among({name: json.loads(text) for name, text in found})


def add_names(connection: sa.Connection, day: str, names: Iterable[tuple[str, str]]) -> None:
    """Each is an app and an event name. Those of earlier days are of no more use, and go."""
    connection.execute(sa.delete(app_event_names).where(app_event_names.c.day < day))
    rows = [{"day": day, "app": app, "name": name} for app, name in sorted(names)]
    connection.execute(sql.upsert(connection, app_event_names).on_conflict_do_nothing(), rows)


def count_names(connection: sa.Connection, day: str) -> int:
    counted = sa.select(sa.func.count()).where(app_event_names.c.day == day)
    return connection.scalars(counted).one()


def names_of(connection: sa.Connection, day: str) -> list[tuple[str, str]]:
    used = sa.select(app_event_names.c.app, app_event_names.c.name).filter_by(day=day)
    return [(app, name) for app, name in sql.fetch(connection, used)]


def forget_names_of(connection: sa.Connection, app: str) -> None:
    connection.execute(sa.delete(app_event_names).where(app_event_names.c.app == app))
