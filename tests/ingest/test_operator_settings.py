"""The settings that change a verdict: vocabularies, the migration window and trusted proxies."""

import json

import pytest

from tests.harness.bodies import batch, beacon, event, install_event, ping, properties
from tests.harness.gateway import ANY_PORTS
from tests.harness.processes import tallygate
from tests.ingest.ways import BATCH, BEACON, EVENT, PING, both_ways, over_http


def test_an_operator_extends_any_vocabulary_without_a_release(start_gateway):
    additions = {
        "axonflow": {"sdk": ["ruby"], "component": ["portal"], "license_tier": ["Academic"]},
        "lowkey": {"event_name": ["install.resumed"], "install_method": ["snap"]},
        "analytics": {"module": ["billing"]},
    }
    gateway = start_gateway(vocabulary=json.dumps(additions))
    platform = ping(telemetry_type="platform", sdk="", component="portal")
    for protocol, body, column, stored in [
        (PING, ping(sdk="Ruby"), "sdk", "ruby"),
        (PING, ping(sdk="ruby", telemetry_type=None), "telemetry_type", "sdk"),
        (PING, ping(sdk="go"), "sdk", "go"),
        (PING, platform, "component", "portal"),
        (PING, ping(license_tier="academic"), "license_tier", "Academic"),
        (BEACON, beacon(install_method="snap"), "install_method", "snap"),
        (BATCH, batch(events=[install_event(name="install.resumed")]), "name", "install.resumed"),
        (EVENT, event(properties=properties(ownerModule="billing")), "owner_module", "billing"),
    ]:
        assert both_ways(gateway, protocol, body).row[column] == stored


@pytest.mark.parametrize(
    ("additions", "error"),
    [
        ({"lowkey": {"event_names": ["x"]}}, "no list is named lowkey.event_names"),
        ({"lowkey": {"event_name": [" "]}}, "lowkey.event_name takes values of 1 to 64"),
    ],
)
def test_a_mistaken_vocabulary_stops_the_start(tmp_path, additions, error):
    vocabulary = json.dumps(additions)
    done = tallygate("core", check=False, vocabulary=vocabulary, data_dir=tmp_path, **ANY_PORTS)
    assert done.returncode == 1
    assert error in done.stderr


def test_a_closed_migration_window_refuses_only_untyped_pings(start_gateway):
    gateway = start_gateway(accept_untyped_pings=False)
    for untyped in (ping(telemetry_type=None), ping(telemetry_type="", sdk="cobol")):
        assert both_ways(gateway, PING, untyped).refusal == ("untyped_ping", "telemetry_type")
    assert both_ways(gateway, PING, ping()).row["telemetry_type"] == "sdk"


def test_country_headers_count_only_from_a_trusted_proxy(start_gateway):
    gateway = start_gateway(trusted_proxies="192.0.2.0/24")
    claims = {
        "CloudFront-Viewer-Country": "NZ",
        "CF-IPCountry": "NZ",
        "X-Forwarded-For": "192.0.2.1",
    }
    assert over_http(gateway, BEACON, beacon(), claims).row["country"] is None
    assert over_http(gateway, BATCH, batch(), claims).row["country"] is None
