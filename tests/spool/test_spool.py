"""The spool and its drain, without a server around them."""

import asyncio
import json
import sqlite3
from contextlib import closing

import pytest

from tallygate_server.core.ingest import keeper
from tallygate_server.store.database import StoreUnavailable
from tallygate_server.store.writing.spool import SpoolUnavailable
from tallygate_server.store.writing.spool_file import SpoolFile
from tallygate_server.store.writing.writer import Fate
from tests.spool.parts import PINGS, entry, rows

on_sqlite = pytest.mark.parametrize("database_server", ["sqlite"], indirect=True)


def files(parts):
    return sorted(parts.folder.glob("*.db"))


async def test_a_healthy_database_leaves_the_spool_untouched(parts, monkeypatch):
    monkeypatch.setattr(keeper, "COMMIT_WITHIN_SEC", 30)
    assert await parts.keep(rows("a")) == [Fate.STORED]
    await parts.keeper.check()
    await parts.drain.run()
    assert not parts.folder.exists()


async def test_after_the_first_failure_no_call_waits_for_the_database(parts, monkeypatch):
    monkeypatch.setattr(keeper, "COMMIT_WITHIN_SEC", 0.05)
    with parts.locked():
        assert await parts.keep(rows("a")) is None
        with monkeypatch.context() as patch:
            patch.setattr(parts.writer, "_queue", None)  # any use of the database would raise
            assert await parts.keep(rows("b", "a")) is None
        assert (parts.spool.records, parts.keeper.takes_records) == (3, True)

    await parts.keeper.check()
    await parts.drain.run()
    assert parts.keeper.database_takes_writes
    assert parts.stored_keys() == ["a", "b"]
    assert parts.outcomes() == {"stored": 2, "duplicate": 1}
    assert list(parts.folder.iterdir()) == []
    assert parts.sql("SELECT name FROM operator_config WHERE name LIKE 'spool.%'") == []


async def test_a_drain_that_died_before_it_emptied_the_spool_counts_nothing_twice(
    start_parts, monkeypatch
):
    first = await start_parts()
    await asyncio.gather(*(first.spool.add(entry(rows(key))) for key in "aab"))
    with monkeypatch.context() as patch:
        patch.setattr(SpoolFile, "delete_through", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            await first.drain.run()
    await first.spool.add(entry(rows("c")))
    await first.close()

    second = await start_parts()
    await second.drain.run()
    assert second.stored_keys() == ["a", "b", "c"]
    assert second.outcomes() == {"stored": 3, "duplicate": 1}


async def test_a_row_that_the_database_refuses_does_not_block_the_drain(parts):
    parts.refuse_rows_with_os("plan9")
    await parts.spool.add(entry(rows("a") + rows("b", os="plan9") + rows("c")))
    await parts.drain.run()
    assert parts.stored_keys() == ["a", "c"]
    assert parts.outcomes() == {"stored": 2, "rejected": 1}


@on_sqlite
async def test_a_full_spool_refuses_until_it_is_drained(start_parts, monkeypatch):
    monkeypatch.setattr(keeper, "COMMIT_WITHIN_SEC", 0.05)
    parts, kept = await start_parts(most_bytes=60_000), []

    async def fill():
        for number in range(100):
            await parts.keep(rows(str(number), os="x" * 2000))
            kept.append(str(number))

    with parts.locked(), pytest.raises(StoreUnavailable):
        await fill()
    assert not parts.keeper.takes_records
    assert 40_000 < parts.spool.size_bytes <= 60_000 + 4096

    await parts.drain.run()
    assert parts.spool.takes_records
    assert parts.stored_keys() == sorted(kept)


@on_sqlite
async def test_a_spool_that_cannot_be_written_says_so_until_it_can(parts):
    parts.folder.touch()
    with pytest.raises(SpoolUnavailable, match="spool"):
        await parts.spool.add(entry(rows("a")))
    assert not parts.spool.takes_records

    parts.folder.unlink()
    await parts.spool.try_out("2026-01-01T00:00:00.000000Z")
    assert parts.spool.takes_records


@on_sqlite
async def test_cores_that_share_a_folder_leave_each_others_files_alone(start_parts):
    one, other = await start_parts(), await start_parts()
    await one.spool.add(entry(rows("a")))
    await other.spool.add(entry(rows("b")))
    await other.drain.run()
    assert (other.stored_keys(), other.spool.stranded) == (["b"], {})

    await one.close()
    await other.drain.run()
    assert other.stored_keys() == ["a", "b"]


@on_sqlite
async def test_a_spool_does_not_drain_into_another_database_until_it_is_renamed(parts):
    await parts.spool.add(entry(rows("a")))
    parts.sql("DELETE FROM operator_config")  # as in a new database at the same address
    await parts.drain.run()

    ((path, reason),) = parts.spool.stranded.items()
    assert parts.stored_keys() == []
    assert "written for another database" in reason
    assert reason.endswith(f"{parts.config.database_id}-")

    path.rename(path.with_name(f"{parts.config.database_id}-{path.name.partition('-')[2]}"))
    await parts.drain.run()
    assert (parts.stored_keys(), parts.spool.stranded) == (["a"], {})


@on_sqlite
@pytest.mark.parametrize(
    "change", ["PRAGMA user_version = 2", "UPDATE entries SET record_table = 'crashes'", None]
)
async def test_a_file_that_cannot_be_read_stays_and_blocks_no_other(start_parts, change):
    first = await start_parts()
    await first.spool.add(entry(rows("a")))
    await first.close()
    (path,) = files(first)
    if change:
        with closing(sqlite3.connect(path, isolation_level=None)) as connection:
            connection.execute(change)
    else:
        path.write_bytes(b"damaged" * 1000)

    second = await start_parts()
    await second.spool.add(entry(rows("b")))
    await second.drain.run()
    assert (second.stored_keys(), files(second)) == (["b"], [path])
    assert ("newer release" if change else "not a database") in second.spool.stranded[path]


async def test_format_1_drains_as_the_manual_describes_it(parts):
    """Written by hand, with fewer columns than the table has, as an earlier release's would be."""
    at, day = "2026-12-01T10:00:00.000000Z", "2026-12-01"
    bucketed = [day, "/v1/ping", "bucketed", "off_allowlist", "license_tier", "1.0", "Gold"]
    document = {
        "received_at": at,
        "table": "pings",
        "route": "/v1/ping",
        "columns": ["request_id", "telemetry_type", "stream", "features", "received_at", "day"],
        "records": [[["a", "sdk", "heartbeat", "[]", at, day], [bucketed]]],
        "counts": [[[day, "/collect", "rejected", "malformed_json", "", "", ""], 3]],
    }
    parts.folder.mkdir()
    path = parts.folder / f"{parts.config.database_id}-0123456789ab.db"
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute("PRAGMA user_version = 1")
        connection.execute(
            "CREATE TABLE entries"
            " (number INTEGER PRIMARY KEY AUTOINCREMENT, received_at, record_table, records, entry)"
        )
        add = "INSERT INTO entries VALUES (NULL, ?, 'pings', 1, ?)"
        connection.executemany(add, [(at, "{damaged"), (at, json.dumps(document))])

    await parts.drain.run()
    assert parts.stored_keys() == ["a"]
    assert parts.outcomes() == {"stored": 1, "bucketed": 1, "rejected": 3}


@on_sqlite
async def test_a_deleted_record_leaves_the_files_and_the_others_drain(parts):
    await parts.spool.add(entry(rows("a", instance_id="to-be-erased") + rows("b")))
    assert await parts.spool.delete_where(PINGS, lambda row: row["instance_id"] is not None) == 1
    assert parts.spool.records == 1
    assert not any(b"to-be-erased" in path.read_bytes() for path in parts.folder.iterdir())

    await parts.drain.run()
    assert parts.stored_keys() == ["b"]
