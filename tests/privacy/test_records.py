"""What the rules do to records of each kind, and how a sender and an operator learn of it."""

import pytest

from tallygate.v1 import admin_pb2
from tests.harness import bodies, databases
from tests.harness.locks import locked
from tests.harness.processes import eventually
from tests.ingest.ways import BATCH, BEACON, EVENT, PING, both_ways, outcome_of

ADDRESS = "ada@example.com"


def changes(answer):
    return {(each.field, each.rule) for each in getattr(answer, "result", answer).changes}


def private_id():
    return f"{bodies.new_id()}@example.com"


@pytest.mark.parametrize(
    ("protocol", "body"),
    [
        (PING, bodies.ping(**dict.fromkeys(["sdk_version", "os", "edition"], ADDRESS))),
        (PING, bodies.ping(telemetry_type=None, sdk=ADDRESS, features=[ADDRESS])),
        (BEACON, bodies.beacon(outcome="failed", failure_step=ADDRESS, failure_class=ADDRESS)),
        (BATCH, bodies.batch(agent=dict.fromkeys(bodies.agent(), ADDRESS))),
        (EVENT, bodies.event(**dict.fromkeys(["commitHash", "appVersion", "platform"], ADDRESS))),
        (EVENT, bodies.event(properties=bodies.properties(model=ADDRESS, toolName=ADDRESS))),
    ],
)
def test_every_free_text_field_is_scrubbed(gateway, protocol, body):
    assert "example.com" not in str(both_ways(gateway, protocol, body).row)


def test_a_reported_error_loses_its_message_stack_and_folder(gateway):
    props = {"message": "no", "stack": "at f", "cwd": "shop", "code": "ENOENT"}
    body = bodies.batch(events=[bodies.install_event(name="error.reported", props=props)])
    assert both_ways(gateway, BATCH, body).row["props"] == {"code": "ENOENT"}


def test_a_ping_loses_a_private_id_and_keeps_no_hash_of_it(gateway):
    assert both_ways(gateway, PING, bodies.ping(instance_id=ADDRESS)).row["instance_id"] is None
    (answer,) = PING.call(gateway, bodies.ping(request_id=ADDRESS))
    assert changes(answer) == {("request_id", "email")}
    assert gateway.export("pings", request_id=answer.request_id)
    assert "example" not in answer.request_id


def test_a_machine_id_is_never_hashed_again(gateway):
    body = bodies.beacon(machine_id="fallback:00:00:5e:00:53:01")
    assert both_ways(gateway, BEACON, body).row["machine_id"] == body["machine_id"]


@pytest.mark.parametrize("subject", ["installation_id", "instance_id"])
def test_a_private_id_is_hashed_deduplicates_and_is_erased_by_the_original(gateway, subject):
    ids = {name: private_id() for name in ("eventId", "installationId", "instanceId")}
    body = bodies.event(**ids, commitHash=bodies.new_id())
    first, again = (EVENT.call(gateway, body)[0] for _ in range(2))
    assert (outcome_of(first), outcome_of(again)) == ("stored", "duplicate")
    assert changes(first) == {(name, "email") for name in ids}
    (row,) = gateway.export("analytics", commit_hash=body["commitHash"])
    assert row[subject].startswith("hashed:")
    assert "example.com" not in str(row)

    original = ids[subject.replace("_id", "Id")]
    gateway.admin.Erase(admin_pb2.EraseRequest(**{subject: original}), **gateway.as_admin)
    assert gateway.export("analytics", commit_hash=body["commitHash"]) == []


def test_a_retry_meets_the_event_that_the_first_release_stored_under_its_private_id(gateway):
    body, private = bodies.event(), private_id()
    EVENT.call(gateway, body)
    renaming = "UPDATE analytics_events SET event_id = :private WHERE event_id = :sent"
    databases.run_sql(databases.url_of(gateway), renaming, private=private, sent=body["eventId"])
    answers = EVENT.call(gateway, body | {"eventId": private}, body | {"eventId": private_id()})
    assert list(map(outcome_of, answers)) == ["duplicate", "stored"]


def test_a_retry_meets_the_batch_that_the_first_release_stored_with_more_of_its_props(gateway):
    def outcomes(**changed):
        return [outcome_of(each) for each in BATCH.call(gateway, body | changed)[0].events]

    at, props = "2026-06-01T10:00:00Z", {"message": "no", "cwd": "/home/a", "db": "pg://u:p@h"}
    events = [bodies.install_event(t=at, name="error.reported", props=props)] * 2
    body = bodies.batch(
        session_id="00000000-0000-0000-0000-000000000001", sent_at=at, events=events
    )
    assert (outcomes(), outcomes()) == (["stored"] * 2, ["duplicate"] * 2)
    databases.run_sql(
        databases.url_of(gateway),
        "UPDATE install_events SET batch_id = :released WHERE install_id = :install",
        released="20302b682cf67826c1fcd592",  # as commit 934ee50 computed it
        install=body["install_id"],
    )
    assert outcomes() == ["duplicate"] * 2
    assert outcomes(install_id=bodies.new_id()) == ["stored"] * 2


def test_a_private_id_is_hashed_alike_in_the_spool_and_after_a_restart(start_gateway, storage):
    gateway = start_gateway(**storage)
    spooled, later = (bodies.event(installationId=ADDRESS) for _ in range(2))
    with locked(databases.url_of(gateway)):
        assert EVENT.call(gateway, spooled)[0].deferred
        files = list((gateway.data_dir / "spool").iterdir())
        assert not any(ADDRESS.encode() in file.read_bytes() for file in files)
    eventually(lambda: gateway.export("analytics"))
    gateway.stop()
    gateway.start()
    EVENT.call(gateway, later)
    first, second = (row["installation_id"] for row in gateway.export("analytics"))
    assert first == second != ADDRESS
    gateway.cli("erase", "--installation-id", ADDRESS)
    assert gateway.export("analytics") == []
    assert outcome_of(EVENT.call(gateway, later)[0]) == "dropped"


def test_a_result_lists_what_was_dropped_or_bucketed(gateway):
    sent = bodies.properties(apiKey="x", inner={"peer": "203.0.113.9"}, outcome="odd", fine=1)
    error = bodies.event(eventName="error_occurred", properties=bodies.properties(attempt=2))
    used, failed, plain = EVENT.call(
        gateway, bodies.event(sessionId="raw", properties=sent), error, bodies.event()
    )
    assert changes(used) == {
        ("sessionId", "not_a_hash"),
        ("properties.outcome", "off_allowlist"),
        ("properties.apiKey", "credential"),
        ("properties.inner.peer", "ip_address"),
    }
    assert ("properties.attempt", "error_detail") in changes(failed)
    assert changes(plain) == set()

    props = {"long": "x" * 501} | {f"k{n}": n for n in range(21)}
    (answer,) = BATCH.call(gateway, bodies.batch(events=[bodies.install_event(props=props)]))
    assert changes(answer.events[0]) == {
        ("events.props.long", "too_long"),
        ("events.props.k20", "too_many"),
    }


def test_a_session_id_that_is_no_text_is_counted_as_dropped(gateway):
    body = bodies.event(sessionId={"key": "raw"}, appVersion="7.7.7")
    assert gateway.post("/collect", [body]).json()["stored"] == 1
    counted = eventually(lambda: gateway.report("rejections", by=["field"], client_version="7.7.7"))
    assert counted == [{"field": "sessionId", "count": 1}]


def test_removals_are_counted_by_field_and_rule_but_are_no_outcome(start_gateway, storage):
    gateway = start_gateway(**storage, drop_keys="seat,model", exempt_keys="query")
    sent = bodies.properties(password="hunter2", seat=4, model="m", query="by_date", **{ADDRESS: 1})
    body = bodies.event(sessionId="raw-key", properties=sent)
    for _ in range(2):  # a duplicate loses nothing more
        assert gateway.post("/collect", [body]).status == 200
    assert gateway.export("analytics")[0]["properties"] == bodies.properties(query="by_date")

    def outcomes():
        return {row["outcome"]: row["count"] for row in gateway.report("outcomes", by=["outcome"])}

    eventually(lambda: "duplicate" in outcomes())
    assert outcomes() == {"stored": 1, "duplicate": 1}
    names = ("outcome", "field", "reason", "value", "count")
    assert {tuple(row[name] for name in names) for row in gateway.report("rejections")} == {
        ("scrubbed", "sessionId", "not_a_hash", None, 1),
        ("scrubbed", "properties.password", "credential", None, 1),
        ("scrubbed", "properties.seat", "operator", None, 1),
        ("scrubbed", "properties.model", "operator", None, 1),
        ("scrubbed", "properties.(withheld)", "email", None, 1),
    }
