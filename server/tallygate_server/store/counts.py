"""Daily counts of what ingest did. However much junk arrives, a day has few rows."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import NamedTuple

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.columns import instant
from tallygate_server.store.tables import ingest_counts

OTHER = "(other)"
KEPT_DAYS = 90
_DETAILS_PER_REASON = 50


class Key(NamedTuple):
    """The first four parts come from closed lists. Clients choose the rest, the detail."""

    day: str
    route: str
    outcome: str
    reason: str = ""
    field: str = ""
    client_version: str = ""
    value: str = ""


class BoundedKeys:
    """Keeps the first details that each reason has on a day, and folds the rest into one."""

    def __init__(self) -> None:
        self._known: defaultdict[tuple[str, ...], set[Key]] = defaultdict(set)

    def remember(self, key: Key) -> None:
        self._known[key[:4]].add(key)

    def fold(self, key: Key) -> Key:
        known = self._known[key[:4]]
        if key in known or len(known) < _DETAILS_PER_REASON:
            known.add(key)
            return key
        field = key.field if any(other.field == key.field for other in known) else OTHER
        return key._replace(field=field, client_version=OTHER, value=OTHER)


def add(connection: sa.Connection, counts: Mapping[Key, int]) -> None:
    keys = BoundedKeys()
    if days := {key.day for key in counts if key.reason}:
        stored = sa.select(*ingest_counts.primary_key).where(ingest_counts.c.day.in_(days))
        for row in connection.execute(stored):
            keys.remember(Key._make(row))
    folded: Counter[Key] = Counter()
    for key, count in counts.items():
        folded[keys.fold(key)] += count
    insert = sql.upsert(connection, ingest_counts)
    total = ingest_counts.c["count"] + insert.excluded["count"]
    raised = {"count": total, "last_at": insert.excluded.last_at}
    now = instant(datetime.now(UTC))
    connection.execute(
        insert.on_conflict_do_update(index_elements=Key._fields, set_=raised),
        [{**key._asdict(), "count": folded[key], "last_at": now} for key in sorted(folded)],
    )


def delete_before(connection: sa.Connection, day: str) -> None:
    connection.execute(sa.delete(ingest_counts).where(ingest_counts.c.day < day))


def latest_day(connection: sa.Connection) -> str | None:
    day: str | None = connection.scalar(sa.select(sa.func.max(ingest_counts.c.day)))
    return day
