"""`tallygate config`, `GET /v1/config`, `enforce`, and AxonFlow's `latest_version`."""

import json

import pytest

from tallygate.v1.admin_pb2 import GetConfigRequest, UpdateConfigRequest
from tallygate.v1.ingest_pb2 import GetRemoteConfigRequest
from tests.harness.bodies import batch, beacon, event, install_event, ping
from tests.harness.processes import eventually
from tests.ingest import ways
from tests.ingest.ways import BATCH, BEACON, EVENT, PING, both_ways, over_http

DEFAULTS = {
    "enabled": True,
    "sample_rate": 1.0,
    "flush_interval_sec": 600,
    "dropped_events": [],
    "latest_version": "",
    "ttl_sec": 300,
}


def configure(gateway, *, enforce, **lowkey):
    request = UpdateConfigRequest(
        config={"lowkey": DEFAULTS | lowkey, "enforce": enforce},
        update_mask={"paths": ["enforce", *(f"lowkey.{name}" for name in DEFAULTS)]},
    )
    gateway.admin.UpdateConfig(request, **gateway.as_admin)


def ending(result):
    return ways.outcome_of(result), ways.reason_of(result)


def test_installers_get_the_contracts_defaults(gateway):
    reply = gateway.get("/v1/config")
    assert (reply.status, reply.headers["Cache-Control"]) == (200, "public, max-age=60")
    assert repr(reply.json()) == repr(DEFAULTS)
    assert json.loads(gateway.cli("config", "show").stdout) == DEFAULTS | {"enforce": False}


def test_a_change_is_live_at_once_and_outlives_a_restart(start_gateway, storage):
    gateway = start_gateway(**storage)
    told = {
        "enabled": False,
        "sample_rate": 0.25,
        "flush_interval_sec": 60,
        "dropped_events": ["command.used", "first_run"],
        "latest_version": "0.6.0",
        "ttl_sec": 0,
    }
    first = gateway.cli(
        *("config", "set", "enabled=false", "sample_rate=0.25", "flush-interval-sec=60"),
        *("dropped_events=first_run, Command.Used", "latest_version=0.6.0", "ttl_sec=0"),
    )
    assert "until enforce=true" in first.stderr
    assert gateway.get("/v1/config").json() == told
    second = gateway.cli("config", "set", "enforce=true", "latest_version.python=9.5.0")
    shown = told | {"enforce": True, "latest_version.python": "9.5.0"}
    assert (json.loads(second.stdout), second.stderr) == (shown, "")

    gateway.stop()
    gateway.start()

    assert gateway.get("/v1/config").json() == told
    assert gateway.ingest.GetRemoteConfig(GetRemoteConfigRequest()).config.sample_rate == 0.25
    assert gateway.post("/v1/ping", ping()).json()["latest_version"] == "9.5.0"
    assert ending(ways.call_beacons(gateway, beacon())[0]) == ("dropped", "disabled")


@pytest.mark.parametrize("database_server", ["postgresql"], indirect=True)
def test_a_change_reaches_the_facades_of_another_core(start_gateway, storage):
    one, other = start_gateway(**storage), start_gateway(**storage)
    configure(one, enforce=False, enabled=False)
    assert eventually(lambda: other.get("/v1/config").json() == DEFAULTS | {"enabled": False})


@pytest.mark.parametrize("database_server", ["sqlite"], indirect=True)
@pytest.mark.parametrize(
    ("change", "error"),
    [
        ("sample_rate=1.5", "sample_rate must be from 0 to 1"),
        ("sample_rate=nan", "sample_rate must be from 0 to 1"),
        ("sample_rate=0,5", "sample_rate: '0,5' is not a valid float"),
        ("flush_interval_sec=0", "flush_interval_sec must be from 1"),
        ("enabled=", "enabled: give true or false"),
        ("enforce=maybe", "enforce: 'maybe' is not a valid boolean"),
        ("dropped_events=frist_run", "auth.failed, onboarding.completed)"),
        ("latest_version=" + "9" * 65, "latest_version must be 64"),
        ("latest_version.cobol=1.0", "java, rust) or in the vocabulary axonflow.plugin (openclaw"),
        ("colour=blue", "colour: the keys are enabled,"),
    ],
)
def test_a_bad_change_is_named_and_takes_the_good_ones_with_it(own_gateway, change, error):
    before = own_gateway.admin.GetConfig(GetConfigRequest(), **own_gateway.as_admin)
    done = own_gateway.cli("config", "set", "ttl_sec=7", change, check=False)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert error in line
    assert own_gateway.admin.GetConfig(GetConfigRequest(), **own_gateway.as_admin) == before


def test_only_the_sdk_that_has_a_latest_version_is_told_it(own_gateway):
    def told(**changes):
        body = ping(**changes)
        reply = own_gateway.post("/v1/ping", body).json()
        assert ways.call_pings(own_gateway, body)[0].latest_version == reply.get(
            "latest_version", ""
        )
        return reply.get("latest_version")

    own_gateway.cli("config", "set", "latest_version.Go=8.1.0", "latest_version=0.6.0")
    assert (told(sdk="go"), told(sdk="GO", telemetry_type=None)) == ("8.1.0", "8.1.0")
    assert told(sdk="java") is None
    assert told(sdk="", telemetry_type="platform", component="agent") is None
    own_gateway.cli("config", "set", "latest_version.go=")
    assert told(sdk="go") is None


def test_without_enforce_the_config_is_only_advice(own_gateway):
    dropped = [install_event()["name"]]
    configure(own_gateway, enforce=False, enabled=False, sample_rate=0, dropped_events=dropped)
    assert both_ways(own_gateway, BEACON, beacon()).row
    assert both_ways(own_gateway, BATCH, batch()).row


def test_the_enforced_kill_switch_drops_and_counts_lowkey_items_alone(own_gateway):
    configure(own_gateway, enforce=True, enabled=False)
    two_events = batch(events=[install_event()] * 2)
    assert over_http(own_gateway, BEACON, beacon()) == ways.Verdict(rows=[])
    assert over_http(own_gateway, BATCH, two_events) == ways.Verdict(rows=[])
    assert ending(ways.call_batches(own_gateway, two_events)[0].result) == ("dropped", "disabled")
    counted = own_gateway.report("rejections", by=["route"], outcome="dropped", reason="disabled")
    assert {row["route"]: row["count"] for row in counted} == {"/v1/install": 1, "/v1/ingest": 4}

    assert both_ways(own_gateway, BEACON, beacon(duration_ms=-1)).reason == "invalid_value"
    assert both_ways(own_gateway, PING, ping()).row
    assert both_ways(own_gateway, EVENT, event()).row


def test_an_enforced_dropped_event_goes_alone(own_gateway):
    configure(own_gateway, enforce=True, dropped_events=["first_run"])
    body = batch(events=[install_event(name="First_Run"), install_event()])
    assert both_ways(own_gateway, BATCH, body).row["position"] == 1
    assert ending(ways.call_batches(own_gateway, body)[0].events[0]) == ("dropped", "event_dropped")
    only_dropped = batch(events=[install_event(name="first_run")])
    assert over_http(own_gateway, BATCH, only_dropped) == ways.Verdict(rows=[])


@pytest.mark.parametrize(
    ("rate", "machine_id", "kept"),
    [
        (0.25, f"sha256:{2499:064x}", True),
        (0.25, f"sha256:{2500:064x}", False),
        (0.25, f"sha256:{10**70 + 2499:064x}", True),
        (0.25, "fallback:00000000-0000-0000-0000-0000000009c3", True),
        (0.25, "fallback:00000000-0000-0000-0000-0000000009C4", False),
        (0.25, "sha256:09c3...", True),
        (0, f"sha256:{0:064x}", False),
        (1, f"sha256:{9999:064x}", True),
    ],
)
def test_enforced_sampling_reads_the_machine_ids_own_digits(own_gateway, rate, machine_id, kept):
    configure(own_gateway, enforce=True, sample_rate=rate)
    for protocol, make in ((BEACON, beacon), (BATCH, batch)):
        verdict = over_http(own_gateway, protocol, make(machine_id=machine_id))
        assert (verdict.reason, len(verdict.rows)) == (None, kept)
    (result,) = ways.call_beacons(own_gateway, beacon(machine_id=machine_id))
    assert ending(result) == (("stored", None) if kept else ("dropped", "sampled_out"))
