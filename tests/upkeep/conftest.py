from contextlib import AsyncExitStack

import pytest

from tallygate_server.core.upkeep import erasing
from tallygate_server.settings import load_settings
from tallygate_server.store import schema
from tallygate_server.store.database import open_database
from tests.upkeep.cores import Core


@pytest.fixture
async def start_core(storage, tmp_path, monkeypatch):
    """Each call stands for a core that starts on the same database, with the flags given."""
    monkeypatch.setattr(erasing, "_OTHER_CORES_SEC", 0)  # these cores catch up when they are told

    def settings(folder, flags):
        (tmp_path / folder).mkdir(exist_ok=True)
        where = {"data_dir": str(tmp_path / folder), "database_url": storage.get("database_url")}
        return load_settings(where | flags, environ={})

    async with AsyncExitStack() as stack:
        database = stack.enter_context(open_database(settings("data", {})))
        schema.require_current(database, migrate=True)

        async def start(folder="data", *, reaches_database=True, **flags):
            core = Core(settings(folder, flags), database)
            stack.push_async_callback(core.close)
            if reaches_database:
                await core.catch_up()
            else:
                core.writer.held_because = "the database is away"
                assert core.config.recall()
            await core.spool.find_files()
            return core

        yield start


@pytest.fixture
async def core(start_core):
    return await start_core()
