"""Remembers how far each spool file was counted, so that a repeated drain counts nothing twice."""

from collections import Counter
from collections.abc import Mapping

import sqlalchemy as sa

from tallygate_server.store import config, counts
from tallygate_server.store.tables import operator_config


def count_once(
    connection: sa.Connection, file_name: str, by_entry: Mapping[int, Counter[counts.Key]]
) -> None:
    # The lock waits for an earlier try whose commit is still on its way.
    config.add_missing(connection, {_name(file_name): 0})
    mark = sa.select(operator_config.c.value).filter_by(name=_name(file_name)).with_for_update()
    counted = int(connection.scalar(mark) or 0)
    total: Counter[counts.Key] = Counter()
    for number, own in by_entry.items():
        if number > counted:
            total.update(own)
    if total:
        counts.add(connection, total)
        config.update(connection, {_name(file_name): max(by_entry)})


def forget(connection: sa.Connection, file_name: str) -> None:
    connection.execute(sa.delete(operator_config).filter_by(name=_name(file_name)))


def _name(file_name: str) -> str:
    """Without the database's id, which an operator may change by renaming the file."""
    return f"spool.{file_name.rpartition('-')[2]}"
