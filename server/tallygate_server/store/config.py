"""The operator's config, a row for each field, so that two changes never undo one another."""

import json
from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.tables import operator_config


def load(connection: sa.Connection) -> dict[str, Any]:
    return {name: json.loads(text) for name, text in connection.execute(sa.select(operator_config))}


def update(connection: sa.Connection, changes: Mapping[str, object]) -> None:
    insert = sql.upsert(connection, operator_config)
    connection.execute(
        insert.on_conflict_do_update(
            index_elements=["name"], set_={"value": insert.excluded.value}
        ),
        [{"name": name, "value": json.dumps(changes[name])} for name in sorted(changes)],
    )
