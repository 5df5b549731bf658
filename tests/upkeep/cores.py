"""The parts of a core that keep and delete records, in this process and with clocks to set."""

import time
from datetime import UTC, datetime

from tallygate_server.core.kinds import KINDS
from tallygate_server.core.upkeep.erasing import Eraser
from tallygate_server.core.upkeep.purging import Purger
from tallygate_server.core.upkeep.retention import Retention
from tallygate_server.store import tables
from tallygate_server.store.columns import instant
from tallygate_server.store.writing.spool_file import Entry, Record
from tests.harness import bodies
from tests.spool.parts import Parts

(ANALYTICS,) = (kind for kind in KINDS if kind.table is tables.analytics_events)


def event(installation="someone", *, received=None, occurred=None):
    """A row of analytics_events."""
    received = received or datetime.now(UTC)
    occurred = instant(occurred or received)
    return dict.fromkeys(tables.row_keys(ANALYTICS.table)) | {
        "event_id": bodies.new_id(),
        "event_name": "feature_used",
        "occurred_at": occurred,
        "installation_id": installation,
        "instance_id": "an-instance",
        "module": "session",
        "loop_stage": "loop_start",
        "properties": "{}",
        "received_at": instant(received),
        "day": occurred[:10],
    }


class Core(Parts):
    def __init__(self, settings, database):
        super().__init__(settings, database, 10**9)
        self.database = database
        self.now = datetime.now(UTC)
        self.running_sec = 0
        self.retention = Retention(settings, database, self.writer, self.config)
        shared = (database, self.writer, self.spool, self.config)
        self.purger = Purger(*shared, self.retention, lambda: self.now, lambda: self.running_sec)
        self.eraser = Eraser(*shared, self.screen)

    async def catch_up(self):
        """What a running core does every half second."""
        await self.config.refresh_in_time()
        await self.eraser.follow_up()
        await self.eraser.sweep()

    async def store(self, *rows, table=ANALYTICS.table):
        await self.writer.insert(table, rows, time.monotonic() + 30, list)

    async def put_in_spool(self, *rows):
        await self.spool.add(
            Entry(
                received_at=rows[0]["received_at"],
                table="analytics_events",
                route="/collect",
                columns=tuple(rows[0]),
                records=[Record(list(row.values()), []) for row in rows],
            )
        )

    def would_drop(self, row):
        is_erased = self.screen.for_rows(ANALYTICS, row["received_at"])
        return bool(is_erased and is_erased(row))

    def installations(self):
        return sorted(name for (name,) in self.sql("SELECT installation_id FROM analytics_events"))
