"""`POST /v1/ping` and IngestPings."""

from uuid import UUID

import pytest

from tests.harness.bodies import new_id, now, ping
from tests.ingest.ways import PING, both_ways, call_pings, outcome_of, over_http, part

PLATFORM = {"telemetry_type": "platform", "sdk": "", "component": "agent"}
PLUGINS = ("openclaw-plugin", "claude-code-plugin", "cursor-plugin", "codex-plugin")
AS_SENT = [
    *({"sdk": name} for name in ("go", "python", "typescript", "java", "rust")),
    *({"telemetry_type": "plugin", "sdk": name} for name in PLUGINS),
    {"stream": "sandbox"},
    {"os": "Linux", "arch": "x64"},
    {"os": "win32", "arch": "aarch64"},
    {"platform_version": "10.4.0", "features": ["adapter:langgraph"]},
    {"edition": "enterprise", "platform_deployment_mode": "in-vpc"},
    {"endpoint_type": "community-saas", "deployment_mode": "community_saas"},
    {"license_tier": "EnterprisePlus", "environment_class": "ecs_fargate"},
    {"instance_id": "unknown", "endpoint_type": "unknown"},
    dict.fromkeys(("license_tier", "environment_class", "endpoint_type", "platform_version")),
]
NORMALISED = [
    ({}, {"stream": "heartbeat", "component": None, "features": []}),
    ({"stream": ""}, {"stream": "heartbeat"}),
    ({"sdk": " Python "}, {"sdk": "python"}),
    ({"telemetry_type": None}, {"telemetry_type": "sdk", "sdk": "python"}),
    ({"telemetry_type": "", "sdk": "codex-plugin"}, {"telemetry_type": "plugin"}),
    ({"telemetry_type": "", "sdk": "cobol"}, {"telemetry_type": "unknown", "sdk": "cobol"}),
    ({"telemetry_type": None, "sdk": None}, {"telemetry_type": "unknown", "sdk": None}),
    (PLATFORM, {"telemetry_type": "platform", "sdk": None, "sdk_version": "9.2.0"}),
    (PLATFORM | {"component": "gateway-adapters"}, {"component": "gateway-adapters"}),
    (PLATFORM | {"sdk_version": "", "platform_version": "10.4.0"}, {"sdk_version": "10.4.0"}),
    ({"sdk_version": "", "platform_version": "10.4.0"}, {"sdk_version": None}),
    ({"features": [str(n) for n in range(40)]}, {"features": [str(n) for n in range(32)]}),
    ({"deployment_mode": "community-saas"}, {"deployment_mode": "community_saas"}),
    ({"deployment_mode": "production"}, {"deployment_mode": "unknown", "stream": "heartbeat"}),
    ({"deployment_mode": "development"}, {"deployment_mode": "unknown"}),
    ({"deployment_mode": "sandbox"}, {"deployment_mode": "unknown", "stream": "sandbox"}),
    ({"deployment_mode": "sandbox", "stream": "heartbeat"}, {"stream": "heartbeat"}),
    ({"license_tier": "community"}, {"license_tier": "Community"}),
    ({"license_tier": "Plus"}, {"license_tier": "EnterprisePlus"}),
    ({"license_tier": "starting"}, {"license_tier": "unknown"}),
    ({"environment_class": " KUBERNETES"}, {"environment_class": "kubernetes"}),
    ({"environment_class": "mainframe"}, {"environment_class": "unknown"}),
    ({"endpoint_type": "https://axon.example.com"}, {"endpoint_type": "unknown"}),
    ({"runtime_version": "é" * 200}, {"runtime_version": "é" * 128}),
    ({"os": "li\0nux", "features": ["a\0"]}, {"os": "li\ufffdnux", "features": ["a\ufffd"]}),
    ({"runtime_version": "/home/a/bin/python"}, {"runtime_version": None}),
    ({"features": ["C:\\Users\\a", "hooks:1"]}, {"features": ["hooks:1"]}),
]


@pytest.mark.parametrize("changes", AS_SENT, ids=str)
def test_a_value_that_clients_send_is_stored_as_sent(gateway, changes):
    assert part(both_ways(gateway, PING, ping(**changes)).row, changes) == changes


@pytest.mark.parametrize(("changes", "stored"), NORMALISED)
def test_no_ping_is_lost_over_a_descriptive_field(gateway, changes, stored):
    assert part(both_ways(gateway, PING, ping(**changes)).row, stored) == stored


@pytest.mark.parametrize(
    ("changes", "reason", "field"),
    [
        ({"sdk": "codex-plugin"}, "off_allowlist", "sdk"),
        ({"sdk": "cobol"}, "off_allowlist", "sdk"),
        ({"sdk": None}, "missing_field", "sdk"),
        ({"telemetry_type": "plugin"}, "off_allowlist", "sdk"),
        (PLATFORM | {"component": None}, "missing_field", "component"),
        (PLATFORM | {"component": "portal"}, "off_allowlist", "component"),
        ({"telemetry_type": "synthetic", "occurred_at": now()}, "wrong_route", "telemetry_type"),
        ({"telemetry_type": "synthetic"}, "wrong_route", "telemetry_type"),
        ({"instance_id": "a\0b"}, "invalid_id", "instance_id"),
    ],
)
def test_the_class_matrix_holds_both_ways(gateway, changes, reason, field):
    assert both_ways(gateway, PING, ping(**changes)).refusal == (reason, field)


@pytest.mark.parametrize(
    ("changes", "reason", "field"),
    [
        ({"telemetry_type": "robot"}, "off_allowlist", "telemetry_type"),
        ({"telemetry_type": "unknown"}, "off_allowlist", "telemetry_type"),
        (PLATFORM | {"sdk": "go"}, "forbidden_field", "sdk"),
        ({"component": "agent"}, "forbidden_field", "component"),
        ({"telemetry_type": "", "component": "agent"}, "forbidden_field", "component"),
        ({"occurred_at": "2026-05-01T00:00:00Z"}, "forbidden_field", "occurred_at"),
        ({"occurred_at": ""}, "forbidden_field", "occurred_at"),
        ({"stream": "community_saas_operational"}, "off_allowlist", "stream"),
        ({"stream": "firehose"}, "off_allowlist", "stream"),
        ({"sdk": ["python"]}, "wrong_type", "sdk"),
        ({"sdk_version": 9.2}, "wrong_type", "sdk_version"),
        ({"license_tier": True}, "wrong_type", "license_tier"),
        ({"features": "hooks:2"}, "wrong_type", "features"),
        ({"features": [2]}, "wrong_type", "features"),
        ({"instance_id": "a\ud83d"}, "invalid_id", "instance_id"),
    ],
)
def test_what_no_protobuf_ping_can_say_is_refused_in_json(gateway, changes, reason, field):
    assert over_http(gateway, PING, ping(**changes)).refusal == (reason, field)


def test_closed_sets_match_whatever_their_case_and_spaces(gateway):
    row = over_http(gateway, PING, ping(telemetry_type=" SDK", stream="Sandbox ")).row
    assert (row["telemetry_type"], row["stream"]) == ("sdk", "sandbox")


def test_success_is_exactly_200_with_the_correlation_id_alone(gateway):
    reply = gateway.post("/v1/ping", {"sdk": "java", "sdk_version": "5.0.0"})
    assert (reply.status, reply.headers["Content-Type"]) == (200, "application/json")
    assert list(reply.json()) == ["correlation_id"]
    (row,) = gateway.export("pings", request_id=reply.json()["correlation_id"])
    assert (row["sdk"], row["instance_id"]) == ("java", None)


def test_each_correlation_id_is_a_new_version_4_uuid(gateway):
    ids = [gateway.post("/v1/ping", ping()).json()["correlation_id"] for _ in range(20)]
    assert {(str(UUID(each)), UUID(each).version) for each in ids} == {(each, 4) for each in ids}
    assert len(set(ids)) == 20


def test_the_org_id_and_unknown_keys_are_never_stored(gateway):
    body = ping(org_id="Example Corp", profile="strict", request_id="mine", occurred_at=None)
    assert not {"Example Corp", "strict", "mine"} & set(
        map(str, over_http(gateway, PING, body).row.values())
    )


def test_each_request_is_a_ping_of_its_own(gateway):
    body = ping()
    for _ in range(2):
        gateway.post("/v1/ping", body)
    assert len(gateway.export("pings", instance_id=body["instance_id"])) == 2


def test_a_grpc_caller_makes_a_retry_safe_with_a_request_id(gateway):
    keyed, unkeyed = ping(request_id=new_id()), ping()
    answers = call_pings(gateway, keyed, keyed, unkeyed)
    assert [outcome_of(each.result) for each in answers] == ["stored", "duplicate", "stored"]
    (row,) = gateway.export("pings", instance_id=unkeyed["instance_id"])
    assert row["request_id"] == answers[2].request_id
