import time

from tallygate_server.core.config import LiveConfig
from tallygate_server.core.ingest.drain import Drain
from tallygate_server.core.ingest.keeper import Keeper
from tallygate_server.core.ingest.reserve import Reserve
from tallygate_server.core.last_known import LastKnown
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import load_vocabulary
from tallygate_server.core.upkeep.screen import Screen
from tallygate_server.store import tables
from tallygate_server.store.writing.spool import Spool
from tallygate_server.store.writing.spool_file import Entry, Record
from tallygate_server.store.writing.writer import Writer
from tests.harness import databases
from tests.harness.locks import locked

PINGS = tables.pings


def rows(*keys, **columns):
    """The rows of one call, as the rules would have made them."""
    receipt = Receipt.now()
    shared = dict.fromkeys(tables.row_keys(PINGS)) | {
        "telemetry_type": "sdk",
        "stream": "heartbeat",
        "features": "[]",
        "received_at": receipt.at,
        "day": receipt.day,
    }
    return [shared | columns | {"request_id": key} for key in keys]


def entry(of_call):
    return Entry(
        received_at=of_call[0]["received_at"],
        table="pings",
        route="/v1/ping",
        columns=tuple(of_call[0]),
        records=[Record(list(row.values()), []) for row in of_call],
    )


class Parts:
    def __init__(self, settings, database, most_bytes):
        self.url = settings.database_url or f"sqlite:///{database.file}"
        self.folder = settings.data_path / "spool"
        self.writer = Writer(database)
        last_known = LastKnown(settings.data_path, database)
        self.config = LiveConfig(database, self.writer, load_vocabulary(), last_known)
        self.spool = Spool(self.folder, most_bytes, lambda: self.config.database_id)
        self.reserve = Reserve(database, self.writer, settings.data_path)
        erasures = LastKnown(settings.data_path, database, "erasures")
        self.screen = Screen(database, self.config, erasures)
        self.keeper = Keeper(self.writer, self.spool, self.reserve)
        self.drain = Drain(self.spool, self.writer, self.config, self.screen, self.reserve)
        self._is_closed = False

    async def close(self):
        if not self._is_closed:
            self._is_closed = True
            await self.spool.close()
            await self.writer.close()

    async def keep(self, of_call):
        """The fates of the rows, or None if they went to the spool."""
        give_up_at = time.monotonic() + 0.1
        return await self.keeper.keep(PINGS, of_call, give_up_at, list, lambda: entry(of_call))

    def sql(self, statement):
        return databases.run_sql(self.url, statement)

    def stored_keys(self):
        return sorted(key for (key,) in self.sql("SELECT request_id FROM pings"))

    def outcomes(self):
        return dict(self.sql("SELECT outcome, sum(count) FROM ingest_counts GROUP BY outcome"))

    def refuse_rows_with_os(self, name):
        self.sql(
            f"CREATE TRIGGER picky BEFORE INSERT ON pings WHEN new.os = '{name}'"
            " BEGIN SELECT RAISE(ABORT, 'no'); END"
            if self.url.startswith("sqlite")
            else f"ALTER TABLE pings ADD CHECK (os <> '{name}')"
        )

    def locked(self):
        return locked(self.url)
