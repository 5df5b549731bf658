"""Rows of many requests share a commit, and none is the worse for its neighbours."""

import random

import pytest

from tests.harness import bodies, databases, postgres
from tests.harness.processes import eventually


def test_a_row_that_the_database_refuses_costs_no_other(start_gateway, storage):
    gateway = start_gateway(**storage)
    databases.run_sql(
        databases.url_of(gateway),
        "ALTER TABLE analytics_events ADD CHECK (platform <> 'plan9')"
        if storage
        else "CREATE TRIGGER picky BEFORE INSERT ON analytics_events WHEN new.platform = 'plan9'"
        " BEGIN SELECT RAISE(ABORT, 'no'); END",
    )
    events = [bodies.event(platform="plan9" if n in (3, 17) else "linux") for n in range(40)]

    answer = gateway.post("/collect", events).json()

    assert answer["stored"] == len(gateway.export("analytics")) == 38
    assert [(r["index"], r["reason"]) for r in answer["rejected"]] == [
        (3, "unstorable"),
        (17, "unstorable"),
    ]


def test_new_rows_are_told_from_old_in_commits_of_any_size(gateway):
    dice, installation, seen = random.Random(3), bodies.new_id(), {}
    for size in (1, 2, 3, 255, 256, 257, 700):
        events = [
            bodies.event(
                eventId=f"{installation}-{dice.randrange(1200)}",
                installationId=installation,
                commitHash=f"{size}-{place}",
            )
            for place in range(size)
        ]
        known = len(seen)
        for event in events:
            seen.setdefault(event["eventId"], event["commitHash"])
        new = len(seen) - known
        answer = gateway.post("/collect", events).json()
        assert (answer["stored"], answer["duplicate"]) == (new, size - new)
    stored = gateway.export("analytics", installation_id=installation)
    assert {record["event_id"]: record["commit_hash"] for record in stored} == seen


@pytest.mark.slow
def test_a_slow_commit_is_waited_for_by_size_and_counted_even_if_not(start_gateway):
    with postgres.running() as server:
        gateway = start_gateway(database_url=(url := server.url), migrate=True, spool_max_bytes=0)
        databases.run_sql(
            url,
            "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql"
            " AS 'BEGIN PERFORM pg_sleep(2.5); RETURN NULL; END';"
            " CREATE TRIGGER slow AFTER INSERT ON analytics_events EXECUTE FUNCTION dawdle()",
        )
        bulky = bodies.properties(padding="x" * 15_000)

        large = gateway.post("/collect", [bodies.event(properties=bulky) for _ in range(250)])
        small = gateway.post("/collect", [bodies.event()])

        assert (large.status, small.status) == (200, 503)
        eventually(lambda: gateway.report("outcomes", outcome="stored")[0]["count"] == 251)
        gateway.stop()


def test_an_idle_writer_moves_the_log_into_the_sqlite_file(start_gateway):
    gateway, events = start_gateway(), [bodies.event() for _ in range(700)]
    assert gateway.post("/collect", events).json()["stored"] == 700
    file = gateway.data_dir / "tallygate.db"
    eventually(lambda: events[-1]["eventId"].encode() in file.read_bytes())
