"""`POST /v1/install`, `POST /v1/ingest` and their RPCs."""

import pytest

from tests.harness.bodies import agent, batch, beacon, install_event, new_id
from tests.ingest.ways import (
    BATCH,
    BEACON,
    both_ways,
    call_batches,
    call_beacons,
    outcome_of,
    over_http,
    part,
    reason_of,
)

ENVELOPES = pytest.mark.parametrize(
    ("protocol", "make"), [(BEACON, beacon), (BATCH, batch)], ids=["beacon", "batch"]
)
METHODS = "cfn terraform tf console unknown curl brew dmg msi pkg github-actions"
EVENT_NAMES = """
    install.started install.account_renamed install.pack_selected install.method_selected
    install.deploy_started install.deploy_completed install.bootstrap_completed install.completed
    install.failed first_run session.started session.ended heartbeat.daily command.used
    feature.used model.invoked error.reported crash.reported update.available update.applied
    update.skipped auth.started auth.completed auth.failed onboarding.completed
"""
FAILURE = {"failure_step": "cfn_deploy", "failure_class": "exit_1"}
TWENTY = {f"key{n:02}": n for n in range(30, 10, -1)}


@ENVELOPES
@pytest.mark.parametrize(
    ("changes", "reason", "field"),
    [
        *(
            ({name: None}, "missing_field", name)
            for name in ("sent_at", "install_id", "machine_id", "agent", "is_test")
        ),
        *(({"agent": agent(**{name: None})}, "missing_field", f"agent.{name}") for name in agent()),
        ({"install_id": "not-a-uuid"}, "invalid_id", "install_id"),
        ({"install_id": "0" * 32}, "invalid_id", "install_id"),
        ({"machine_id": "ada-laptop"}, "invalid_id", "machine_id"),
        ({"machine_id": "sha256:" + "a" * 122}, "invalid_id", "machine_id"),
        ({"machine_id": "sha256:a\0"}, "invalid_id", "machine_id"),
    ],
)
def test_an_envelope_that_cannot_be_attributed_is_refused(
    gateway, protocol, make, changes, reason, field
):
    assert both_ways(gateway, protocol, make(**changes)).refusal == (reason, field)


@ENVELOPES
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"schema": "lowkey.install.v2"}, "unsupported_schema"),
        ({"schema": None}, "missing_field"),
        ({"is_test": "false"}, "wrong_type"),
        ({"is_test": 0}, "wrong_type"),
        ({"agent": "0.5.167"}, "wrong_type"),
        ({"agent": agent(os_version=6.1)}, "wrong_type"),
        ({"sent_at": 1_777_000_000}, "wrong_type"),
        ({"sent_at": "yesterday"}, "invalid_time"),
    ],
)
def test_an_envelope_of_another_schema_or_type_is_refused(gateway, protocol, make, changes, reason):
    assert over_http(gateway, protocol, make(**changes)).refusal == (reason, "")


@ENVELOPES
def test_an_envelope_is_stored_as_sent(gateway, protocol, make):
    system = agent(os="windows", arch="aarch64", os_version="6.1.155-176.282.amzn2023.aarch64")
    sent = {"machine_id": "fallback:" + "A" * 119, "is_test": True}
    row = both_ways(gateway, protocol, make(agent=system, **sent)).row
    expected = sent | {f"agent_{key}": value for key, value in system.items()}
    assert part(row, expected) == expected


@ENVELOPES
def test_a_uuid_of_any_version_and_case_is_one_install(gateway, protocol, make):
    install_id = new_id()[:14] + "0abc-ffff" + new_id()[23:]
    row = both_ways(gateway, protocol, make(install_id=install_id.upper())).row
    assert row["install_id"] == install_id


@pytest.mark.parametrize(
    ("changes", "stored"),
    [
        *(({"install_method": name}, {"install_method": name}) for name in METHODS.split()),
        ({"install_method": " Brew "}, {"install_method": "brew"}),
        ({"install_method": "snap"}, {"install_method": "unknown"}),
        ({"install_method": ""}, {"install_method": "unknown"}),
        ({"agent": agent(version="")}, {"agent_version": "unknown"}),
        ({"duration_ms": 2**63 - 1}, {"duration_ms": 2**63 - 1}),
        ({"duration_ms": 1200.0}, {"duration_ms": 1200}),
        ({"outcome": "failed"} | FAILURE, {"outcome": "failed"} | FAILURE),
        ({"outcome": "failed"}, dict.fromkeys(FAILURE)),
        ({"outcome": "completed"} | FAILURE, dict.fromkeys(FAILURE)),
        (
            {"outcome": "failed"} | dict.fromkeys(FAILURE, "x" * 65),
            dict.fromkeys(FAILURE, "x" * 64),
        ),
        ({"outcome": "failed", "failure_step": "cd /home/a/b"}, {"failure_step": None}),
    ],
)
def test_no_beacon_is_lost_over_a_descriptive_field(gateway, changes, stored):
    assert part(both_ways(gateway, BEACON, beacon(**changes)).row, stored) == stored


@pytest.mark.parametrize(
    ("protocol", "body", "reason", "field"),
    [
        (BEACON, beacon(outcome=None), "missing_field", "outcome"),
        (BEACON, beacon(install_method=None), "missing_field", "install_method"),
        (BEACON, beacon(duration_ms=None), "missing_field", "duration_ms"),
        (BEACON, beacon(duration_ms=-1), "invalid_value", "duration_ms"),
        (BATCH, batch(session_id=None), "missing_field", "session_id"),
        (BATCH, batch(session_id="session-1"), "invalid_id", "session_id"),
        (BATCH, batch(events=None), "missing_field", "events"),
        (BATCH, batch(events=[]), "missing_field", "events"),
        (BATCH, batch(events=[install_event()] * 501), "too_many_events", "events"),
        (BATCH, batch(events=[install_event(name="x.y")]), "no_valid_events", "events"),
    ],
)
def test_what_the_contract_forbids_is_refused_both_ways(gateway, protocol, body, reason, field):
    assert both_ways(gateway, protocol, body).refusal == (reason, field)


@pytest.mark.parametrize(
    ("protocol", "body", "reason"),
    [
        (BEACON, beacon(outcome="cancelled"), "off_allowlist"),
        (BEACON, beacon(duration_ms=2**63), "invalid_value"),
        (BEACON, beacon(duration_ms=1.5), "wrong_type"),
        (BEACON, beacon(duration_ms="12"), "wrong_type"),
        (BEACON, beacon(duration_ms=True), "wrong_type"),
        (BEACON, batch(), "unsupported_schema"),
        (BATCH, beacon(), "unsupported_schema"),
        (BATCH, batch(events={"name": "first_run"}), "wrong_type"),
    ],
)
def test_what_no_protobuf_envelope_can_say_is_refused_in_json(gateway, protocol, body, reason):
    assert over_http(gateway, protocol, body).refusal == (reason, "")


def test_a_beacons_key_is_its_install_outcome_and_machine(gateway):
    first = beacon()
    others = [first | {"outcome": "completed"}, first | {"machine_id": "sha256:other"}]
    for body in (first, first | {"duration_ms": 7}, *others):
        assert gateway.post("/v1/install", body).status == 204
    assert [outcome_of(each) for each in call_beacons(gateway, first, *others)] == ["duplicate"] * 3
    rows = gateway.export("installs", install_id=first["install_id"])
    assert [row["duration_ms"] for row in rows] == [0, 0, 0]


def test_every_listed_event_name_is_stored_in_its_position(gateway):
    events = [install_event(name=name, t="2026-06-01T10:00:00Z") for name in EVENT_NAMES.split()]
    rows = both_ways(gateway, BATCH, batch(events=events)).rows
    assert [(row["position"], row["name"]) for row in rows] == list(enumerate(EVENT_NAMES.split()))


def test_500_equal_events_are_500_records(own_gateway):
    body = batch(events=[install_event()] * 500)
    assert len(both_ways(own_gateway, BATCH, body).rows) == 500


def test_a_bad_event_is_rejected_alone(gateway):
    good = install_event(name=" First_Run ")
    body = batch(events=[install_event(name="x.y"), good, install_event(t=None), {}, good])
    rows = both_ways(gateway, BATCH, body).rows
    assert [(row["position"], row["name"]) for row in rows] == [(1, "first_run"), (4, "first_run")]
    (answer,) = call_batches(gateway, body)
    reasons = [reason_of(each) for each in answer.events]
    assert reasons == ["off_allowlist", None, "missing_field", "missing_field", None]


def test_an_unreadable_entry_shifts_no_position(gateway):
    events = [None, "first_run", install_event(t="noon"), install_event(name=7), install_event()]
    assert over_http(gateway, BATCH, batch(events=events)).row["position"] == 4


def test_a_batch_is_stored_once_and_a_later_one_of_its_session_too(gateway):
    first = batch(events=[install_event(props={"a": 1, "b": 2})])
    later = first | {"events": [install_event(name="install.completed")]}
    for body in (first, first, later):
        assert gateway.post("/v1/ingest", body).status == 204
    assert outcome_of(call_batches(gateway, first)[0].result) == "duplicate"
    rows = gateway.export("install-events", install_id=first["install_id"])
    assert [row["name"] for row in rows] == ["install.pack_selected", "install.completed"]


@pytest.mark.parametrize(
    ("props", "stored"),
    [
        (None, {}),
        ({}, {}),
        ("pack=basic", {}),
        ([1], {}),
        ({"n": 42, "big": 2**53 + 1, "half": 0.5, "no": False, "empty": ""},) * 2,
        ({"gone": None, "past": 2**63, "inf": float("inf"), "kept": 1}, {"kept": 1}),
        ({"map": {"a": [1, True]}, "list": ["x"]}, {"map": '{"a":[1,true]}', "list": '["x"]'}),
        ({"k" * 40: 1, "k" * 41: 2}, {"k" * 40: 1}),
        ({"fits": "é" * 500, "long": "v" * 501, "nested": ["v" * 497]}, {"fits": "é" * 500}),
        ({"k" * 41: 0, "long": "v" * 501} | TWENTY | {"a": 0}, TWENTY),
        ({"account_id": "1" * 12, "account_prefix": "11111"}, {"account_prefix": "11111"}),
        ({"aws": {"account_id": "1" * 12}}, {"aws": "{}"}),
        ({"log": "/home/a/x.log", "command": "/help"}, {"command": "/help"}),
        ({"a\0": "b\ud83d"}, {"a\ufffd": "b\ufffd"}),
    ],
)
def test_no_event_is_lost_over_its_props(gateway, props, stored):
    row = both_ways(gateway, BATCH, batch(events=[install_event(props=props)])).row
    assert row["props"] == stored
    assert {key: type(value) for key, value in row["props"].items()} == {
        key: type(value) for key, value in stored.items()
    }


@ENVELOPES
@pytest.mark.parametrize(
    ("headers", "country"),
    [
        ({"CloudFront-Viewer-Country": "NZ"}, "NZ"),
        ({"CF-IPCountry": "de"}, "DE"),
        ({"CloudFront-Viewer-Country": "NZ", "CF-IPCountry": "DE"}, "NZ"),
        ({"CF-IPCountry": "XX"}, None),
        ({"CF-IPCountry": "T1"}, None),
        ({"CF-IPCountry": "Germany"}, None),
        ({}, None),
    ],
)
def test_the_country_is_two_letters_from_the_proxy_never_from_the_body(
    gateway, protocol, make, headers, country
):
    assert over_http(gateway, protocol, make(country="FR"), headers).row["country"] == country


def test_health_is_200_while_the_core_reaches_its_store(gateway):
    reply = gateway.get("/v1/health")
    assert (reply.status, reply.json()) == (200, {"status": "ok"})
