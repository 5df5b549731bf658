"""What real clients send, byte for byte, and the real AxonFlow SDK itself."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness import bodies
from tests.ingest.ways import BATCH, BEACON, EVENT, PING, both_ways, part

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = list(
    csv.DictReader((FIXTURES / "expected.tsv").read_text().splitlines(), delimiter="\t")
)
PROTOCOLS = {protocol.route: protocol for protocol in (PING, BEACON, BATCH, EVENT)}
ONE_HEALTH_CHECK = """
import sys
from axonflow import AxonFlow

with AxonFlow.sync(endpoint=sys.argv[1]) as client:
    client.health_check()
"""


def test_every_fixture_has_an_expected_answer_and_an_origin():
    files = {str(path.relative_to(FIXTURES)) for path in FIXTURES.glob("*/*.json")}
    assert files == {case["file"] for case in EXPECTED}
    assert {case["origin"] for case in EXPECTED} == {"recorded", "derived"}


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["file"])
def test_a_real_body_gets_its_answer_and_stores_its_records(own_gateway, case):
    protocol, body = PROTOCOLS[case["route"]], (FIXTURES / case["file"]).read_bytes()
    before = len(own_gateway.export(protocol.kind))

    assert own_gateway.post(protocol.route, body).status == int(case["status"])

    stored = own_gateway.export(protocol.kind)
    assert len(stored) - before == int(case["valid_items"])
    for private in ("made-up", "Example Corp", "example-org", "local-dev-org", '"title"'):
        assert private not in json.dumps(stored)


def test_the_real_sdk_delivers_one_ping_and_stamps_it(own_gateway, tmp_path):
    # Nothing is inherited: a stray AXONFLOW_* or proxy variable could send the SDK elsewhere.
    environment = {
        "HOME": str(tmp_path),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "AXONFLOW_CHECKPOINT_URL": f"{own_gateway.url}/v1/ping",
    }
    command = [sys.executable, "-c", ONE_HEALTH_CHECK, own_gateway.url]
    for _ in range(2):  # the second run finds the stamp, and sends nothing
        subprocess.run(command, env=environment, check=True, timeout=120)

    assert list(tmp_path.glob("**/axonflow/python-telemetry-last-sent"))
    (row,) = own_gateway.export("pings", sdk_version="9.2.0")
    expected = {"telemetry_type": "sdk", "sdk": "python", "endpoint_type": "localhost"}
    assert part(row, expected) == expected


@pytest.mark.parametrize(
    "own",
    [
        {"telemetry_type": "sdk", "sdk": "go", "endpoint_type": "private_network"},
        {"telemetry_type": "plugin", "sdk": "cursor-plugin", "features": ["hooks:3"]},
        {"telemetry_type": "platform", "component": "orchestrator"},
    ],
)
def test_a_ping_shaped_like_the_contracts_examples_is_stored_as_sent(gateway, own):
    body = own | {
        "sdk_version": "7.4.1",
        "os": "darwin",
        "arch": "amd64",
        "runtime_version": "go1.23",
        "deployment_mode": "self_hosted",
        "stream": "heartbeat",
        "instance_id": "0a1b2c3d-4e5f-7a6b-1c2d-3e4f5a6b7c8d",  # like a UUID, of no real variant
    }
    assert part(both_ways(gateway, PING, body).row, body) == body


def test_a_beacon_shaped_like_the_contracts_example_is_stored_as_sent(gateway):
    body = bodies.beacon(
        sent_at="2026-03-09T08:15:42Z",
        install_method="cfn",
        outcome="completed",
        duration_ms=385_120,
        failure_step=None,
        failure_class=None,
    )
    row = both_ways(gateway, BEACON, body).row
    flat = {f"agent_{key}": value for key, value in body.pop("agent").items()} | body
    assert part(row, flat) == flat


def test_a_batch_shaped_like_the_contracts_example_keeps_its_shortened_ids(gateway):
    events = [
        {"t": "2026-03-09T08:10:01Z", "name": "install.started", "props": {"method": "tf"}},
        {
            "t": "2026-03-09T08:15:40Z",
            "name": "install.bootstrap_completed",
            "props": {"instance_id": "i-07f3..."},
        },
        {"t": "2026-03-09T08:15:42Z", "name": "install.completed", "props": {"duration_ms": 341}},
    ]
    rows = both_ways(
        gateway, BATCH, bodies.batch(machine_id="sha256:5be0d2c7...", events=events)
    ).rows
    assert [part(row, events[0]) for row in rows] == events
    assert {row["machine_id"] for row in rows} == {"sha256:5be0d2c7..."}
