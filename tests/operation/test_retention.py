"""Records go when their time since receipt is up: by themselves, or at `tallygate purge`."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from tallygate.v1 import admin_pb2, ingest_pb2
from tests.faults.load import Load, assert_stored_once, one_of_each
from tests.harness import bodies, databases
from tests.harness.processes import eventually

TABLES = {
    "pings": "pings",
    "synthetic": "synthetic_pings",
    "installs": "install_beacons",
    "install-events": "install_events",
    "analytics": "analytics_events",
}
DEFAULT_DAYS = dict(zip(TABLES, (365, 365, 365, 90, 90), strict=True))
HOUR = timedelta(hours=1)


def send_one_of_each(gateway):
    for path, body, _ in one_of_each():
        assert gateway.post(path, body).status in (200, 204)
    synthetic = {"synthetic": {"occurred_at": datetime.now(UTC)}, "instance_id": "bridge"}
    request = ingest_pb2.IngestSyntheticPingsRequest(pings=[synthetic])
    gateway.ingest.IngestSyntheticPings(request, **gateway.as_admin)


def back_date(gateway, days, margin):
    """Make what came today as old as its kind's days and the margin."""
    for kind, age in days.items():
        then, yesterday = (
            f"{datetime.now(UTC) - span:%Y-%m-%dT%H:%M:%S.%fZ}"
            for span in (timedelta(age) + margin, 12 * HOUR)
        )
        change = f"UPDATE {TABLES[kind]} SET received_at = :then WHERE received_at > :yesterday"
        databases.run_sql(databases.url_of(gateway), change, then=then, yesterday=yesterday)


def stored(gateway):
    return {kind: len(gateway.export(kind)) for kind in TABLES}


def purge(gateway):
    answer = gateway.admin.Purge(admin_pb2.PurgeRequest(), **gateway.as_admin)
    return sum(each.count for each in answer.deleted)


def test_purge_deletes_an_hour_past_each_limit_and_not_an_hour_before(start_gateway, storage):
    gateway = start_gateway(**storage)
    purge(gateway)  # by when the run at the start is over
    send_one_of_each(gateway)
    back_date(gateway, DEFAULT_DAYS, -HOUR)
    kept = {kind: gateway.export(kind) for kind in TABLES}
    send_one_of_each(gateway)
    back_date(gateway, DEFAULT_DAYS, HOUR)

    headline, *lines = gateway.cli("purge").stdout.splitlines()

    assert headline == "Purged 5 records."
    assert dict(map(str.split, lines)) == dict.fromkeys(TABLES, "1") | {"events": "0"}
    assert {kind: gateway.export(kind) for kind in TABLES} == kept
    assert purge(gateway) == 0


def test_shortened_retention_applies_without_any_command(start_gateway, storage):
    gateway = start_gateway(**storage)
    days = dict(zip(TABLES, (2, 2, 3, 4, 5), strict=True))
    for margin in (HOUR, -HOUR):
        send_one_of_each(gateway)
        back_date(gateway, days, margin)
    gateway.stop()
    gateway.settings |= {
        "ping_retention_days": 2,
        "beacon_retention_days": 3,
        "install_event_retention_days": 4,
        "analytics_retention_days": 5,
    }

    gateway.start()

    eventually(lambda: '"purged"' in gateway.process.log())
    assert stored(gateway) == dict.fromkeys(TABLES, 1)


def test_retention_counts_from_receipt_not_from_the_clients_clock(gateway):
    event = bodies.event(occurredAt="2021-01-01T00:00:00Z")
    gateway.post("/collect", [event])
    purge(gateway)
    assert len(gateway.export("analytics", event_id=event["eventId"])) == 1


def test_old_counts_and_expired_sign_ins_are_purged_too(start_gateway):
    gateway = start_gateway()
    url = databases.url_of(gateway)
    gateway.post("/v1/ping", b"{")
    eventually(lambda: gateway.report("rejections"))
    databases.run_sql(url, "UPDATE ingest_counts SET day = date(day, '-91 days')")
    databases.run_sql(url, "UPDATE tokens SET expires_at = created_at WHERE kind = 'code'")

    purge(gateway)

    assert databases.run_sql(url, "SELECT * FROM ingest_counts") == []
    assert databases.run_sql(url, "SELECT DISTINCT kind FROM tokens") == [("api",)]


def purge_a_backlog_under_load(gateways):
    first = gateways[0]
    for gateway in gateways:
        purge(gateway)
    for _ in range(10):
        events = [bodies.event() for _ in range(1000)]
        eventually(lambda events=events: first.post("/collect", events).status == 200)
    back_date(first, {"analytics": 90}, HOUR)

    with Load(first.url) as load, ThreadPoolExecutor() as pool:
        load.wait_for_more(20)
        before = len(load.acknowledged)
        assert sum(pool.map(purge, gateways)) == 10_000
        assert len(load.acknowledged) > before

    assert load.failures == []
    assert_stored_once(first, load.acknowledged)
    assert sum(stored(first).values()) == len(load.acknowledged)


@pytest.mark.slow
def test_ingest_goes_on_during_a_purge(start_gateway):
    purge_a_backlog_under_load([start_gateway()])


@pytest.mark.slow
def test_two_cores_that_purge_at_once_delete_each_record_once(start_gateway, postgresql):
    with databases.storage_settings(postgresql) as storage:
        gateways = [start_gateway(**storage), start_gateway(**storage)]
        purge_a_backlog_under_load(gateways)
        assert [gateway.stop() for gateway in gateways] == [0, 0]
