"""A receiver, and cores' alerting in this process, on real databases and with a clock to move."""

from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta

import pytest

from tallygate_server.core.alerts.alerting import Alerting
from tallygate_server.core.alerts.shelves import DatabaseShelf
from tallygate_server.core.alerts.webhook import Webhook
from tallygate_server.settings import Settings
from tallygate_server.store import schema
from tallygate_server.store.database import open_database
from tallygate_server.store.writing.writer import Writer
from tests.alerts import receiver as receiving


@pytest.fixture
def receiver():
    with receiving.running() as running:
        yield running


class World:
    def __init__(self, connect, receiver):
        self._connect = connect
        self._receiver = receiver
        self.database, self.writer = connect()
        self.now = datetime.now(UTC)

    def core(self, *conditions, shelf=None):
        """On PostgreSQL each has connections of its own. An SQLite file has one writer."""
        database, writer = (self.database, self.writer) if self.database.file else self._connect()
        shelf = shelf or DatabaseShelf(database, writer)
        return Alerting(shelf, conditions, Webhook(self._receiver.url), clock=lambda: self.now)

    async def tick(self, core, **later):
        self.now += timedelta(**later)
        for watch in core.watches:
            await core.check(watch)
        await core.courier.deliver_one()


@pytest.fixture
async def world(storage, tmp_path, receiver):
    settings = Settings(data_dir=str(tmp_path), database_url=storage.get("database_url", ""))
    async with AsyncExitStack() as stack:

        def connect():
            database = stack.enter_context(open_database(settings))
            schema.require_current(database, migrate=True)
            writer = Writer(database)
            stack.push_async_callback(writer.close)
            return database, writer

        yield World(connect, receiver)
