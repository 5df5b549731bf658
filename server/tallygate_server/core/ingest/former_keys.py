"""Lets a retry meet its original, where the first release stored that under another key."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from tallygate_server.core.kinds.declaration import Verdict
from tallygate_server.refusal import Refusal
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.tables import Table
from tallygate_server.store.upkeep import finding

# Short, since the commit follows, and a record stored twice is better than one that is lost.
_PATIENCE_SEC = 0.4


async def adopt_former_keys(database: Database, table: Table, verdicts: Sequence[Verdict]) -> None:
    """Give a row its former key if the table has that key, which makes the row a duplicate."""
    rekeyed = [
        (verdict.row, verdict.former_key)
        for verdict in verdicts
        if verdict.former_key and not isinstance(verdict.row, Refusal)
    ]
    if not rekeyed:
        return
    (column,) = rekeyed[0][1]
    rows = [row | former for row, former in rekeyed]
    with suppress(StoreUnavailable, TimeoutError):
        async with asyncio.timeout(_PATIENCE_SEC):
            stored = await database.look_up(finding.stored_keys, table.c[column], rows)
        for row, former in rekeyed:
            if former[column] in stored:
                row.update(former)
