"""`tallygate rejections` shows what is refused or bucketed, and junk cannot make it grow."""

import json
from datetime import UTC, datetime

import pytest

from tallygate.v1 import ingest_pb2
from tests.faults import wire
from tests.harness import bodies, databases
from tests.harness.processes import eventually

DETAILS = ("route", "outcome", "reason", "field", "client_version", "value", "count")


def total(gateway, **filters):
    return sum(row["count"] for row in gateway.report("rejections", **filters))


def test_refusals_of_core_and_facade_stand_beside_bucketed_values(start_gateway, storage):
    gateway = start_gateway(**storage)
    first_day = datetime.now(UTC).date().isoformat()
    for _ in range(2):
        gateway.post("/v1/ping", bodies.ping(sdk="kotlin"))
    over_grpc = {"sdk": {"name": "kotlin"}, "sdk_version": "9.2.0"}
    gateway.ingest.IngestPings(ingest_pb2.IngestPingsRequest(pings=[over_grpc]), timeout=60)
    gateway.post("/v1/ping", bodies.ping(os=7))
    gateway.post("/v1/ping/internal", bodies.synthetic_ping())
    gateway.post("/v1/install", bodies.beacon(install_method="nix"))
    gateway.post("/v1/install", b" " * 300_000)
    events = [bodies.install_event(), bodies.install_event(name="install.new_step")]
    gateway.post("/v1/ingest", bodies.batch(events=events))
    gateway.post("/collect", [bodies.event(), bodies.event(schemaVersion="analytics.v1")])
    gateway.get("/wp-login.php")
    with wire.connect(gateway.settings["http"]) as connection:
        connection.sendall(b"not HTTP at all\r\n\r\n")
        wire.wait_until_closed(connection)
    eventually(lambda: total(gateway) == 11)

    rows = json.loads(gateway.cli("rejections", "--format=json").stdout)

    assert all(first_day <= row["day"] <= datetime.now(UTC).date().isoformat() for row in rows)
    assert {tuple(row[name] for name in DETAILS) for row in rows} == {
        ("/v1/ping", "rejected", "off_allowlist", "sdk", "9.2.0", "kotlin", 3),
        ("/v1/ping", "rejected", "wrong_type", "os", "9.2.0", None, 1),
        ("/v1/ping/internal", "rejected", "bad_signature", None, None, None, 1),
        ("/v1/install", "bucketed", "off_allowlist", "install_method", "0.5.167", "nix", 1),
        ("/v1/install", "rejected", "too_large", None, None, None, 1),
        ("/v1/ingest", "rejected", "off_allowlist", "events.name", "0.5.167", events[1]["name"], 1),
        ("/collect", "rejected", "unsupported_schema", "schemaVersion", "1.4.0", "analytics.v1", 1),
        ("other", "rejected", "not_found", None, None, None, 1),
        ("other", "rejected", "malformed_http", None, None, None, 1),
    }
    assert "install.new_step" in gateway.cli("rejections", "--route", "/v1/ingest").stdout


@pytest.mark.parametrize(
    ("sent", "shown"),
    [
        (" nix ", "nix"),
        ("a long name " * 10, ("a long name " * 10)[:40]),
        ("/home/ada/bin", "(withheld)"),
        ("ada@example.com", "(withheld)"),
        ("203.0.113.9", "(withheld)"),
        ("2001:db8::9", "(withheld)"),
        ("123456789012", "(withheld)"),
        ("6f1c2a9e-0b7d-4c55-9a43-5e2f8d7b1c60", "(withheld)"),
        ("\x1b[2Jclear", "(withheld)"),
        ("nul\0", "(withheld)"),
    ],
)
def test_a_value_is_shown_short_and_only_if_it_is_a_plain_word(
    module_gateway, sent, shown, request
):
    version = f"1.{request.node.callspec.indices['sent']}"
    beacon = bodies.beacon(install_method=sent, agent=bodies.agent(version=version))
    assert module_gateway.post("/v1/install", beacon).status == 204
    (row,) = module_gateway.report("rejections", client_version=version)
    assert row["value"] == shown


def test_junk_is_counted_exactly_in_a_bounded_number_of_rows(start_gateway, storage):
    gateway = start_gateway(**storage)
    numbers = iter(range(10**6))
    for round_ in range(1, 4):
        for _ in range(2):
            unnamed = [
                bodies.event(eventName=f"name {n}", appVersion=f"v{n}")
                for n, _ in zip(numbers, range(1000), strict=False)
            ]
            bucketed = [
                event | {"eventName": "feature_used", "deploymentMode": event["eventName"]}
                for event in unnamed[:100]
            ]
            assert gateway.post("/collect", unnamed + bucketed).status == 200
        for _ in range(100):
            gateway.get(f"/junk/{next(numbers)}")
        eventually(lambda sent=round_ * 2300: total(gateway) == sent)
        if round_ == 1:  # the bound lives in the database, not in a core's memory
            gateway.stop()
            gateway.start()

    per_day = "SELECT count(*) FROM ingest_counts GROUP BY day"
    assert max(databases.run_sql(databases.url_of(gateway), per_day)) <= (2 * 51 + 2,)
    assert total(gateway, value="(other)") > 6000
