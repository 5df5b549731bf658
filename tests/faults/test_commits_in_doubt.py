"""A commit whose answer is lost may have taken effect or not. Either way it counts once."""

import asyncio
from collections import Counter

import pytest

from tallygate_server.settings import Settings
from tallygate_server.store import schema
from tallygate_server.store.connecting import postgresql_driver
from tallygate_server.store.counts import Key
from tallygate_server.store.database import StoreUnavailable, open_database
from tallygate_server.store.writing import drained
from tests.faults.relay import Relay
from tests.harness import databases, postgres
from tests.harness.processes import eventually
from tests.spool.parts import Parts

THREE = Counter({Key("2026-01-01", "/v1/ping", "stored"): 3})


@pytest.fixture(scope="module")
def server():
    with postgres.running() as running:
        yield running


@pytest.mark.parametrize("took_effect", [True, False])
async def test_counts_whose_commit_is_not_answered(server, tmp_path, monkeypatch, took_effect):
    with Relay(server.port) as relay, databases.empty_schema(server.url) as url:
        relayed = url.replace(server.address, relay.address)
        settings = Settings(data_dir=str(tmp_path), database_url=relayed)
        with open_database(settings) as database:
            schema.require_current(database, migrate=True)
            parts = Parts(settings, database, 10**6)
            with monkeypatch.context() as patch:
                patch.setattr(postgresql_driver, "SILENCE_SEC", 1)
                relay.silence_after(b"COMMIT\0" if took_effect else b"COMM")
                await parts.keeper.keep_counts(THREE)
            if not took_effect:
                with pytest.raises(StoreUnavailable, match="has not ended"):
                    await parts.keeper.check()
                open_ones = "FROM pg_stat_activity WHERE state = 'idle in transaction'"
                server.sql(f"SELECT pg_terminate_backend(pid, 30000) {open_ones}")
            for _ in range(2):
                await parts.keeper.check()
            assert parts.outcomes() == {"stored": 3}
            await parts.close()


async def test_a_drain_that_overtakes_its_earlier_try_counts_once(server):
    with databases.empty_schema(server.url) as url:
        with open_database(Settings(database_url=url)) as database:
            schema.require_current(database, migrate=True)

        def try_again():
            with databases.connect(url) as connection:
                drained.count_once(connection, "file-1", {1: THREE})

        with databases.connect(url) as earlier:
            drained.count_once(earlier, "file-1", {1: THREE})
            later = asyncio.get_running_loop().run_in_executor(None, try_again)
            eventually(lambda: server.sql("SELECT 1 FROM pg_locks WHERE NOT granted"))
        await later
        assert databases.run_sql(url, "SELECT count FROM ingest_counts") == [(3,)]
