"""Deletes erased records that this core committed before it had heard of their erasure.

The erasing core waits for the others, but not for one that is frozen or cut off.
"""

import asyncio

from tallygate_server.core.config import LiveConfig
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.upkeep.screen import Screen
from tallygate_server.store.database import Database
from tallygate_server.store.upkeep import conditions, deletion, erasures, finding
from tallygate_server.store.writing.writer import Writer


async def sweep(database: Database, writer: Writer, screen: Screen, config: LiveConfig) -> None:
    # Not before the erasing core is done, or its count would miss what is deleted here.
    finished_at = config.stored.get(erasures.FINISHED_AT, "")
    late = {
        erasure: since
        for erasure, since in screen.learnt_late.items()
        if erasure.erased_at <= finished_at
    }
    if not late:
        return
    await writer.let_queued_writes_end()
    since = min(late.values())
    for kind in KINDS:
        table = kind.table
        for span in late:
            if span.subject == table.name and span.last_at >= since:
                await deletion.delete(database, writer, table, span.covering(table.c.received_at))
        for place in kind.ids:
            if not (own := [erasure for erasure in late if erasure.subject == place.subject]):
                continue
            column = table.c[place.column]
            ids = await database.scan(finding.ids_received_since, column, place.member, since)
            by_hash = await asyncio.to_thread(
                dict, zip(map(config.keyed_hash, ids), ids, strict=True)
            )
            for erasure in own:
                if value := by_hash.get(erasure.id_hash):
                    covered = conditions.both(
                        conditions.holding(column, place.member, value),
                        erasure.taking(table.c[kind.dated_by]),
                    )
                    await deletion.delete(database, writer, table, covered)
    for erasure in late:
        screen.learnt_late.pop(erasure)
