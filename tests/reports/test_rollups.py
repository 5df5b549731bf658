"""Rollups save time and change no figure, whatever happens to the records meanwhile."""

import asyncio
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest
import sqlalchemy as sa

from tallygate_server.settings import Settings
from tallygate_server.store import tables
from tallygate_server.store.columns import instant
from tallygate_server.store.database import open_database
from tallygate_server.store.reports import REPORTS, analytics
from tallygate_server.store.reports.engine import counting
from tallygate_server.store.reports.engine.query import Query, TooManyRows
from tallygate_server.store.rollups import building, slices
from tallygate_server.store.upkeep import deletion
from tallygate_server.store.writing import bulk
from tallygate_server.store.writing.writer import Writer
from tests.harness import databases
from tests.harness.manual import DOCS, code_blocks
from tests.harness.processes import tallygate

EVENTS = tables.analytics_events
DAY, START = "2026-01-05", datetime(2026, 1, 5, tzinfo=UTC)
_numbers = count()


def event(second, day=DAY):
    """Received so many seconds into the day, from one of 70 installations."""
    at = instant(START + timedelta(seconds=second))
    own = {"event_id": str(next(_numbers)), "installation_id": f"installation-{second % 70}"}
    own |= {"event_name": "feature_used", "module": "session", "loop_stage": "loop_start"}
    own |= {"instance_id": "i", "properties": "{}", "occurred_at": at, "received_at": at}
    return dict.fromkeys(tables.row_keys(EVENTS)) | own | {"day": day}


class Store:
    """The store as a core uses it, with the rollups built only on request."""

    def __init__(self, database):
        self.database = database

    def add(self, rows):
        with self.database.writing(long_work=True) as connection, connection.begin():
            bulk.insert_new(connection, EVENTS, rows)

    def with_writer(self, work):
        async def run():
            writer = Writer(self.database)
            try:
                return await work(writer)
            finally:
                await writer.close()

        return asyncio.run(run())

    def roll_up(self):
        self.with_writer(lambda w: building.Builder(self.database, w, analytics.EVENTS).catch_up())

    def reach(self, by=()):
        """Events and installations."""
        with self.database.reading() as connection:
            groups = REPORTS["modules"].run(connection, Query("2019-01-01", DAY, by))
        return tuple(groups[0].figures)

    def rows_in(self, table):
        with self.database.reading() as connection:
            return connection.scalar(sa.select(sa.func.count()).select_from(table))


@pytest.fixture
def settings(storage, tmp_path):
    own = {"data_dir": str(tmp_path), "database_url": storage.get("database_url", "")}
    tallygate("db", "upgrade", **own)
    return Settings(**own)


@pytest.fixture
def store(settings, monkeypatch):
    monkeypatch.setattr(building, "SLICE_RECORDS", 100)
    monkeypatch.setattr(building, "FEWEST_RECORDS", 20)
    monkeypatch.setattr(building, "SETTLE_SEC", 0)
    with open_database(settings) as database:
        store = Store(database)
        store.add([event(second) for second in range(310)])
        yield store


def test_slices_and_the_records_beyond_them_count_each_record_once(store):
    store.roll_up()
    assert (store.rows_in(tables.rollup_slices), store.rows_in(tables.rollup_marks)) == (3, 0)
    assert store.reach() == (310, 70)
    with store.database.writing() as connection, connection.begin():
        connection.execute(sa.delete(EVENTS))  # unmarked, to show what the report reads
    assert store.reach() == (300, 70)


def test_a_record_that_waited_in_a_spool_counts_at_once_and_after_the_rebuild(store):
    store.roll_up()
    store.add([event(150)])
    assert store.reach() == (311, 70)
    store.roll_up()
    assert (store.reach(), store.rows_in(tables.rollup_marks)) == ((311, 70), 0)


def test_a_record_that_arrives_while_its_slice_is_built_is_counted(store, monkeypatch):
    roll_up, late = building.Builder._roll_up, [event(50)]

    def overtaken(*arguments):
        rows = roll_up(*arguments)
        while late:
            store.add([late.pop()])
        return rows

    monkeypatch.setattr(building.Builder, "_roll_up", overtaken)
    for _ in range(2):
        store.roll_up()
        assert store.reach() == (311, 70)


def test_a_report_counts_again_when_a_slice_goes_from_under_it(store, monkeypatch):
    store.roll_up()
    coverage, late = slices.coverage, [event(0)]

    def overtaken(*arguments):
        found = coverage(*arguments)
        while late:
            store.add([late.pop()])
            with store.database.writing() as connection, connection.begin():
                assert slices.drop_one_spoiled(connection, EVENTS)
        return found

    monkeypatch.setattr(slices, "coverage", overtaken)
    assert store.reach() == (311, 70)


def test_retention_takes_the_rollups_with_the_records(store):
    def purge(seconds):
        cutoff = START + timedelta(seconds=seconds)
        store.with_writer(lambda writer: deletion.purge(store.database, writer, EVENTS, cutoff))

    store.roll_up()
    purge(250)
    assert store.reach() == (60, 60)
    store.roll_up()
    assert store.rows_in(tables.rollup_slices) == 1
    purge(310)
    assert {store.rows_in(rollup) for rollup in tables.rollups_of(EVENTS)} == {0}


def test_the_manuals_statement_makes_reports_see_a_change_by_hand(store):
    store.roll_up()
    blocks = code_blocks(DOCS / "database.md", "sql")
    (marking,) = (block for block in blocks if "rollup_marks" in block)
    with store.database.writing(long_work=True) as connection, connection.begin():
        connection.execute(sa.delete(EVENTS).filter_by(installation_id="installation-0"))
        connection.exec_driver_sql(marking)
    assert store.reach() == (305, 69)
    store.roll_up()
    assert (store.reach(), store.rows_in(tables.rollup_marks)) == ((305, 69), 0)


def test_a_batch_dated_over_2500_days_costs_no_statement_for_each_day(store):
    store.add([event(400, str((START - timedelta(ago)).date())) for ago in range(1, 2501)])
    statements = []

    def note(*arguments):
        statements.append(arguments[2])

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        store.roll_up()
        assert store.reach() == (2810, 70)
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert len(statements) < 250
    assert (store.rows_in(tables.rollup_slices), store.rows_in(tables.rollup_marks)) == (3, 0)


def test_an_answer_with_too_many_rows_is_refused_whole(store, monkeypatch):
    monkeypatch.setattr(counting, "MOST_ROWS", 2)
    store.add([event(400, day) for day in ("2026-01-03", "2026-01-04")])
    with pytest.raises(TooManyRows):
        store.reach(by=("day",))


def test_two_cores_write_to_one_day_without_waiting_for_each_other(store, settings):
    if not settings.database_url:
        pytest.skip("an SQLite file has one writer")
    with open_database(settings) as other, other.writing() as connection, connection.begin():
        bulk.insert_new(connection, EVENTS, [event(second) for second in range(400, 440)])
        store.add([event(second) for second in range(440, 480)])  # a wait would time out
    assert databases.run_sql(settings.database_url, f"SELECT count(*) FROM {EVENTS}") == [(390,)]
