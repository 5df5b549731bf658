"""The writer, the spool and what joins them, in this process and on real databases."""

from contextlib import AsyncExitStack

import pytest

from tallygate_server.settings import Settings
from tallygate_server.store import schema
from tallygate_server.store.database import open_database
from tests.spool.parts import Parts


@pytest.fixture
async def start_parts(storage, tmp_path):
    """Each call stands for a core that starts on the same database and the same data_dir."""
    settings = Settings(data_dir=str(tmp_path), database_url=storage.get("database_url", ""))
    async with AsyncExitStack() as stack:
        database = stack.enter_context(open_database(settings))
        schema.require_current(database, migrate=True)

        async def start(most_bytes=10**9):
            parts = Parts(settings, database, most_bytes)
            stack.push_async_callback(parts.close)
            await parts.config.refresh()
            return parts

        yield start


@pytest.fixture
async def parts(start_parts):
    return await start_parts()
