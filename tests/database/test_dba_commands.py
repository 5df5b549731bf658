"""`tallygate db downgrade`, `check` and `compact`, beside what a DBA keeps in the database."""

import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa

from tallygate_server.store.schema import revisions
from tests.harness import databases
from tests.harness.processes import tallygate
from tests.harness.terminal import answering

HEAD = revisions()[-1]


def db(url, *arguments, check=True):
    return tallygate("db", *arguments, check=check, database_url=url)


def add_pings(url, count):
    with databases.connect(url) as connection:
        connection.execute(
            sa.text(
                "INSERT INTO pings (request_id, telemetry_type, stream, features, received_at, day)"
                " VALUES (:id, 'sdk', 'heartbeat', '[]', '2026-01-01T00:00:00Z', '2026-01-01')"
            ),
            [{"id": f"{number:0100}"} for number in range(count)],
        )


def pings(url):
    return databases.run_sql(url, "SELECT count(*) FROM pings")[0][0]


def test_a_downgrade_that_would_drop_records_needs_a_yes(url):
    db(url, "upgrade", "0001")
    add_pings(url, 1)
    db(url, "upgrade")
    db(url, "downgrade", "0001")  # drops no record, so it does not ask

    refused = db(url, "downgrade", "-1", check=False)

    assert refused.returncode == 1
    assert "drops every record in pings. To go ahead, add --yes" in refused.stderr
    assert pings(url) == 1
    assert "is at base" in db(url, "downgrade", "-1", "--yes").stdout


def test_base_asks_only_on_a_terminal(tmp_path):
    db(url := f"sqlite:///{tmp_path}/named.db", "upgrade")
    add_pings(url, 1)
    declined = answering("n", "db", "downgrade", "base", database_url=url)
    assert "Go ahead?" in declined.stderr
    assert pings(url) == 1
    assert "is at base" in db(url, "downgrade", "base").stdout


def test_a_downgrade_that_a_dbas_view_stands_in_the_way_of_says_so(postgresql):
    with databases.empty_schema(postgresql) as url:
        db(url, "upgrade")
        databases.run_sql(url, "CREATE VIEW sdks AS SELECT sdk FROM report_pings")
        refused = db(url, "downgrade", "0001", check=False)
        assert "cannot drop view report_pings because other objects depend on it" in refused.stderr
        db(url, "check")


def test_check_accepts_a_dbas_own_objects_and_words_a_real_difference(url):
    db(url, "upgrade")
    for own in (
        "CREATE TABLE notes (id integer PRIMARY KEY, note text UNIQUE)",
        "CREATE INDEX pings_by_os ON pings (os)",
        "CREATE INDEX pings_by_lower_sdk ON pings (lower(sdk))",
        "CREATE VIEW sdks AS SELECT DISTINCT sdk FROM report_pings",
    ):
        databases.run_sql(url, own)
    assert not db(url, "check").stderr

    for harmful in (
        "DROP INDEX install_events_by_name",
        "DROP VIEW report_installs",
        "CREATE UNIQUE INDEX one_each ON pings (instance_id)",
        "ALTER TABLE erasures RENAME COLUMN erased_at TO made_at",
    ):
        databases.run_sql(url, harmful)
    _, *differences = db(url, "check", check=False).stderr.splitlines()

    assert sorted(map(str.strip, differences)) == [
        "a second unique key on pings (instance_id) would make records count as duplicates",
        "the column erasures.erased_at is missing",
        "the column erasures.made_at is not Tallygate's",
        "the index install_events_by_name on install_events (name, t) is missing",
        "the view report_installs is missing",
    ]


def test_check_notices_a_table_that_has_lost_its_primary_key(url):
    db(url, "upgrade")
    databases.run_sql(url, "DROP TABLE operator_config")
    databases.run_sql(url, "CREATE TABLE operator_config (name text NOT NULL, value text NOT NULL)")
    _, difference = db(url, "check", check=False).stderr.splitlines()
    assert difference.strip() == "the table operator_config should have the primary key (name)"


def give_to_another_application(url, revision):
    databases.run_sql(url, "CREATE TABLE alembic_version (version_num varchar(32) PRIMARY KEY)")
    databases.run_sql(url, f"INSERT INTO alembic_version VALUES ('{revision}')")


def assert_migrates_beside(url, theirs, revision):
    assert "has schema revision none" in db(url, "check", check=False).stderr
    assert f"is at {HEAD}" in db(url, "upgrade").stdout
    db(url, "check")
    db(url, "downgrade", "base")
    assert databases.run_sql(theirs, "SELECT * FROM alembic_version") == [(revision,)]


@pytest.mark.parametrize("revision", ["ae1027a6acf", "0001"])
def test_another_applications_alembic_version_in_our_schema_is_left_alone(url, revision):
    give_to_another_application(url, revision)
    assert_migrates_beside(url, url, revision)


def on_one_path(*urls):
    names = (databases.run_sql(url, "SELECT current_schema()")[0][0] for url in urls)
    joined = sa.make_url(urls[0]).update_query_dict({"options": f"-csearch_path={','.join(names)}"})
    return joined.render_as_string(hide_password=False)


def test_another_applications_alembic_version_on_the_search_path_is_left_alone(postgresql):
    with databases.empty_schema(postgresql) as ours, databases.empty_schema(postgresql) as theirs:
        give_to_another_application(theirs, "ae1027a6acf")
        assert_migrates_beside(on_one_path(ours, theirs), theirs, "ae1027a6acf")


def test_our_tables_are_found_further_along_the_search_path(postgresql):
    with databases.empty_schema(postgresql) as ours, databases.empty_schema(postgresql) as theirs:
        db(ours, "upgrade")
        give_to_another_application(theirs, "ae1027a6acf")
        db(on_one_path(theirs, ours), "check")


def test_compact_gives_room_back_and_keeps_every_row_even_before_an_upgrade(url):
    db(url, "upgrade", "0001")
    add_pings(url, 5000)
    databases.run_sql(url, "DELETE FROM pings WHERE request_id > :last", last=f"{9:0100}")

    *_, before, _, _, after, _ = db(url, "compact").stdout.split()

    assert float(before) - float(after) > 1
    assert pings(url) == 10
    db(url, "upgrade")
    db(url, "check")


def test_a_file_that_another_program_has_open_is_not_replaced_under_it(tmp_path):
    db(url := f"sqlite:///{tmp_path}/named.db", "upgrade")
    with closing(sqlite3.connect(tmp_path / "named.db")) as grafana:
        grafana.execute("SELECT * FROM pings").fetchall()
        assert "database is locked" in db(url, "compact", check=False).stderr
