"""The operator's config, a row for each field, so that two changes never undo one another."""

import json
from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from tallygate_server.store import sql, tokens
from tallygate_server.store.tables import Row, operator_config


def load(connection: sa.Connection) -> dict[str, Any]:
    return {name: json.loads(text) for name, text in connection.execute(sa.select(operator_config))}


def snapshot(connection: sa.Connection) -> dict[str, Any]:
    """A core keeps this in a file between starts, so a later release must be able to read it."""
    return {"config": load(connection), "tokens": tokens.most_needed(connection)}


def update(connection: sa.Connection, changes: Mapping[str, object]) -> None:
    insert = sql.upsert(connection, operator_config)
    connection.execute(
        insert.on_conflict_do_update(
            index_elements=["name"], set_={"value": insert.excluded.value}
        ),
        _rows(changes),
    )


def add_missing(connection: sa.Connection, values: Mapping[str, object]) -> None:
    """Where several cores offer a value at once, the first stays."""
    connection.execute(
        sql.upsert(connection, operator_config).on_conflict_do_nothing(), _rows(values)
    )


def _rows(values: Mapping[str, object]) -> list[Row]:
    return [{"name": name, "value": json.dumps(values[name])} for name in sorted(values)]
