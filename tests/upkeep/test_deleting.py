"""The work of deleting follows the rows: not the days, and not how many rows share an id."""

from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa

from tallygate_server.store import tables
from tallygate_server.store.upkeep import conditions, deletion
from tests.upkeep.cores import ANALYTICS, event


@contextmanager
def statements():
    seen = []

    def note(connection, cursor, statement, parameters, *_):
        seen.append((statement, parameters, cursor.rowcount))

    sa.event.listen(sa.Engine, "after_cursor_execute", note)
    try:
        yield seen
    finally:
        sa.event.remove(sa.Engine, "after_cursor_execute", note)


async def test_a_batch_dated_over_2500_days_slows_no_purge_and_no_erasure(core):
    now = datetime.now(UTC)
    await core.store(*(event("spread", occurred=now - timedelta(day)) for day in range(2500)))

    with statements() as sparing:
        assert await deletion.purge(core.database, core.writer, ANALYTICS.table, now) == 0
    with statements() as erasing:
        erased = await core.eraser.erase_id("installation_id", "spread")

    assert erased.counts[ANALYTICS] == 2500
    assert len(sparing) < 25
    assert len(erasing) < 300


async def test_every_row_is_found_however_the_days_are_filled(core):
    start, sizes = datetime(2024, 1, 1, tzinfo=UTC), (1, 999, 1, 1001, 0, 500, 500, 1, 3)
    days = (start + timedelta(day) for day, size in enumerate(sizes) for _ in range(size))
    await core.store(*(event(occurred=day) for day in days))
    purged = await deletion.purge(core.database, core.writer, ANALYTICS.table, datetime.now(UTC))
    assert (purged, core.installations()) == (sum(sizes), [])


async def test_a_batch_stays_small_when_its_rows_share_the_first_column_of_the_key(core):
    table, now = tables.install_events, event()["received_at"]
    shared = dict.fromkeys(tables.row_keys(table), "same") | {"is_test": False, "props": "{}"}
    shared |= {"sent_at": now, "t": now, "received_at": now, "day": now[:10]}
    await core.store(*(shared | {"position": number} for number in range(600)), table=table)

    with statements() as seen:
        of_machine = conditions.holding(table.c.machine_id, None, "same")
        assert await deletion.delete(core.database, core.writer, table, of_machine) == 600

    batches = [each for each in seen if each[0].startswith("DELETE FROM install_events")]
    assert [rows for _, _, rows in batches] == [125] * 4 + [100]
    if core.database.file:
        with core.database.reading() as connection:
            statement, parameters, _ = batches[0]
            plan = str(
                connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {statement}", parameters).all()
            )
        assert "(rowid=?)" in plan
        assert "batch_id=? AND position=?" in plan
