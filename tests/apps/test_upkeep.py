"""What holds for every kind of record holds for apps' events: spool, retention, erasure, copy."""

from datetime import UTC, datetime, timedelta

import grpc
import pytest
from google.rpc import error_details_pb2

from tallygate.v1 import admin_pb2
from tests.apps.checks import Counts
from tests.harness import bodies, databases, postgres
from tests.harness.apps import App, log_record, logs, native_event, posthog_event
from tests.harness.locks import locked
from tests.harness.processes import eventually, tallygate


def sender(app, installation_id="7f3a"):
    """Each call of the result sends the same four events, each by another way."""
    native, own = native_event(), {"run": bodies.new_id()}
    captured = posthog_event(uuid=None, distinct_id=installation_id, properties=own)
    resource = {"app.installation.id": installation_id}
    by_http, by_grpc = (logs(log_record(eventName=name), resource=resource) for name in "ab")

    def send():
        replies = (
            app.send(native, installation_id=installation_id),
            app.capture(captured),
            app.export_logs(by_http, "protobuf"),
        )
        assert [reply.status for reply in replies] == [200] * 3
        assert app.export_logs(by_grpc, "grpc") == b""

    return send


def wait_until_drained(gateway):
    spool = gateway.data_dir / "spool"
    eventually(lambda: gateway.get("/v1/health").json()["status"] == "ok")
    eventually(lambda: not (spool.exists() and any(spool.iterdir())))


def test_a_core_that_starts_without_its_database_knows_the_keys(start_gateway):
    with postgres.running() as server:
        databases.run_sql(server.url, "CREATE ROLE gateway LOGIN SUPERUSER")
        own_url = server.url.replace("//postgres@", "//gateway@")
        gateway = start_gateway(database_url=own_url, migrate=True)
        app = App(gateway)
        before, during = sender(app), sender(app)
        before()
        gateway.stop()
        databases.run_sql(server.url, "ALTER ROLE gateway NOLOGIN")
        gateway.start()

        for send in (before, during, during):
            send()
        assert gateway.post("/v1/events", {"events": []}, {"X-App-Key": "made-up"}).status == 401

        databases.run_sql(server.url, "ALTER ROLE gateway LOGIN")
        wait_until_drained(gateway)
        assert len(app.events()) == 8
        counted = gateway.report("outcomes", by=["route"], outcome="duplicate")
        by_route = {row["route"]: row["count"] for row in counted}
        assert by_route == {"/v1/events": 2, "/batch": 2, "/v1/logs": 4}
        gateway.stop()


def test_passing_trouble_is_told_in_the_one_way_that_sdks_retry(start_gateway):
    gateway = start_gateway(spool_max_bytes=0)
    app, document = App(gateway), logs(log_record())
    with locked(databases.url_of(gateway)):
        for reply in (app.capture(posthog_event()), app.export_logs(document, "json")):
            assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
        with pytest.raises(grpc.RpcError) as refused:
            app.export_logs(document, "grpc")
    assert refused.value.code() == grpc.StatusCode.UNAVAILABLE
    trailer = dict(refused.value.trailing_metadata())["google.rpc.retryinfo-bin"]
    assert error_details_pb2.RetryInfo.FromString(trailer).retry_delay.seconds == 1


def test_a_rate_limit_is_503_with_a_short_wait_for_sdks_and_429_for_native(start_gateway):
    gateway = start_gateway(rate_limit_per_sec=0.01, rate_limit_burst=1)
    app = App(gateway)
    app.headers["X-Forwarded-For"] = "192.0.2.1"
    assert [app.send().status for _ in range(2)] == [200, 429]
    for path in ("/batch/", "/v1/logs"):
        reply = gateway.post(path, {}, app.headers)
        assert (reply.status, reply.headers["Retry-After"]) == (503, "2")


def test_what_another_core_has_spooled_does_not_outlive_its_app(start_gateway, postgresql):
    with databases.storage_settings(postgresql) as storage:
        first, second = start_gateway(**storage), start_gateway(**storage)
        app = App(first)
        app.gateway = second
        eventually(lambda: app.send().status == 200)
        with locked(storage["database_url"]):
            assert app.send_by_grpc({"name": "late"}).events[0].deferred
            second.stop()
        app.gateway = first
        app.delete()
        namesake, counts = App(first, app.name), Counts(first, "/v1/events")

        second.start()

        wait_until_drained(second)
        counts.reach(unknown_app=1)
        assert namesake.events() == []
        assert [gateway.stop() for gateway in (first, second)] == [0, 0]


def test_a_deletion_that_was_cut_short_is_finished_at_the_next_start(start_gateway):
    gateway = start_gateway()
    app = App(gateway)
    app.send(native_event())
    gateway.stop()
    marked = "json_set(value, '$.key', '', '$.has_records_to_delete', json('true'))"
    change = f"UPDATE operator_config SET value = {marked} WHERE name = 'app.{app.name}'"
    databases.run_sql(databases.url_of(gateway), change)
    gateway.start()
    eventually(lambda: app.events() == [])


@pytest.mark.parametrize(("settings", "days"), [({}, 90), ({"event_retention_days": 400}, 400)])
def test_events_are_purged_an_hour_past_their_retention(start_gateway, storage, settings, days):
    gateway = start_gateway(**storage, **settings)
    app = App(gateway)
    for name, hours in (("young", -1), ("old", 1)):
        app.send(native_event(name=name))
        then = f"{datetime.now(UTC) - timedelta(days, hours=hours):%Y-%m-%dT%H:%M:%S.%fZ}"
        change = "UPDATE app_events SET received_at = :then WHERE name = :name"
        databases.run_sql(databases.url_of(gateway), change, then=then, name=name)
    gateway.admin.Purge(admin_pb2.PurgeRequest(), **gateway.as_admin)
    assert [row["name"] for row in app.events()] == ["young"]


@pytest.mark.parametrize("shape", ["{}", "{}@example.test"])
def test_an_erased_installation_leaves_every_app_and_its_retries_stay_out(app, shape):
    gateway, other, doomed = app.gateway, App(app.gateway), shape.format(bodies.new_id())
    sends = sender(app, doomed), sender(other, doomed)
    for send in (*sends, sender(app, "kept")):
        send()

    said = gateway.cli("erase", "--installation-id", doomed).stdout

    assert said.startswith("Erased 8 records.")
    for send in sends:
        send()
    assert [row["installation_id"] for row in app.events() + other.events()] == ["kept"] * 4
    files = (path for path in gateway.folder.rglob("*") if path.is_file())
    assert doomed.encode() not in b"".join(path.read_bytes() for path in files)


def test_a_hashed_id_is_erased_from_the_spool_while_the_database_is_away(start_gateway):
    gateway = start_gateway()
    app = App(gateway)
    with locked(databases.url_of(gateway)):
        sender(app, "ada@example.test")()
        said = gateway.cli("erase", "--installation-id", "ada@example.test", check=False).stderr
    assert "erased from this core's spool: 4" in said
    wait_until_drained(gateway)
    assert app.events() == []


def test_the_retry_of_an_erased_event_without_a_time_stays_out(app):
    installation_id, event = bodies.new_id(), native_event(time=None)
    app.send(event, installation_id=installation_id)
    app.gateway.cli("erase", "--installation-id", installation_id)
    answer = app.send(event, native_event(name="new", time=None), installation_id=installation_id)
    assert answer.json() == {"stored": 1, "duplicate": 0, "rejected": [], "dropped": 1}
    assert [row["name"] for row in app.events()] == ["new"]


def test_a_copy_keeps_the_apps_their_events_and_what_is_a_duplicate(postgresql, start_gateway):
    source = start_gateway()
    app = App(source)
    send = sender(app)
    send()
    app.send(native_event(props={"big": 2**53 + 1, "tags": ["é"]}))
    before = app.events()
    source.stop()
    with databases.storage_settings(postgresql) as storage:
        where = {"data_dir": source.data_dir, "database_url": storage["database_url"]}
        assert "The counts match." in tallygate("db", "copy", **where).stdout
        app.gateway = start_gateway(**where)
        send()
        assert app.events() == before
        app.gateway.stop()
