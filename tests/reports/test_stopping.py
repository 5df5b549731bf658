"""The database stops working on a report that nobody waits for."""

import asyncio
import threading

import grpc
import pytest
import sqlalchemy as sa

from tallygate_server.settings import Settings
from tallygate_server.store.database import open_database
from tallygate_server.store.reports.engine import stopping
from tests.harness import bodies


@pytest.fixture
def database(storage, tmp_path):
    settings = Settings(data_dir=str(tmp_path), database_url=storage.get("database_url", ""))
    with open_database(settings) as opened:
        yield opened


class EndlessRead:
    def __init__(self):
        self.began, self.ended = threading.Event(), threading.Event()

    def __call__(self, connection):
        counting = (
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT max(i) FROM n"
        )
        is_sqlite = connection.dialect.name == "sqlite"
        self.began.set()
        try:
            connection.exec_driver_sql(counting if is_sqlite else "SELECT pg_sleep(3600)")
        finally:
            self.ended.set()


@pytest.mark.parametrize("ending", [asyncio.CancelledError, TimeoutError])
def test_a_read_ends_with_its_caller_or_its_time(database, ending):
    async def ask():
        read, leaves = EndlessRead(), ending is asyncio.CancelledError
        await database.scan(lambda connection: None)  # connecting must not use up the time
        call = asyncio.create_task(stopping.scan(database, read, 3600 if leaves else 1))
        assert await asyncio.to_thread(read.began.wait, 60)
        if leaves:
            call.cancel()
        with pytest.raises(ending):
            await call
        assert await asyncio.to_thread(read.ended.wait, 60)
        return await stopping.scan(database, lambda c: c.scalar(sa.select(7)), 60)

    assert asyncio.run(ask()) == 7


def test_a_report_that_takes_too_long_names_the_setting(start_gateway):
    gateway = start_gateway(report_timeout_sec=0.0001)
    with pytest.raises(grpc.RpcError) as refused:
        gateway.report("active-users")
    assert "stopped after 0.0001 s (the setting report_timeout_sec)" in refused.value.details()
    assert gateway.get_admin("/api/reports/active-users").reason == "too_costly"
    assert gateway.post("/collect", [bodies.event()]).json()["stored"] == 1
