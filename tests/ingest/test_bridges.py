"""`POST /v1/ping/internal`, signed by botocore, by curl and by `tallygate bridge send`."""

import gzip
import json
import shutil
import subprocess
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest import mock

import pytest
from aiohttp.test_utils import make_mocked_request
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from tallygate.v1.ingest_pb2 import IngestSyntheticPingsRequest
from tallygate_server.facade.protocols.sigv4 import Verifier
from tallygate_server.refusal import Refusal
from tests.harness.bodies import new_id, ping, synthetic_ping
from tests.harness.gateway import BRIDGE_KEY_ID, BRIDGE_SECRET
from tests.harness.processes import tallygate
from tests.ingest.ways import outcome_of, part, ping_message, reason_of

PATH = "/v1/ping/internal"
FORBIDDEN = (403, "bad_signature")


def signed(
    url,
    body,
    *,
    key=(BRIDGE_KEY_ID, BRIDGE_SECRET),
    region="us-east-1",
    service="execute-api",
    clock_off_sec=0,
    headers=(),
    params=None,
):
    """The bytes of a body, and the headers that botocore signs them with."""
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    request = AWSRequest(
        "POST", url, {"Content-Type": "application/json", **dict(headers)}, data, params
    )
    now = datetime.now(UTC) + timedelta(seconds=clock_off_sec)
    with mock.patch("botocore.auth.get_current_datetime", return_value=now):
        SigV4Auth(Credentials(*key), service, region).add_auth(request)
    return data, dict(request.headers)


def send(gateway, body, path=PATH, **signing):
    return gateway.post(path, *signed(gateway.url + path, body, **signing))


def stored(gateway, body):
    return gateway.export("synthetic", instance_id=body["instance_id"])


@pytest.mark.parametrize(
    "stream", ["heartbeat", "sandbox", "community_saas_operational", "x", None]
)
def test_a_bridges_ping_is_back_dated_and_kept_apart_whatever_stream_it_names(gateway, stream):
    body = synthetic_ping(occurred_at="2026-03-02T01:00:00+02:00", stream=stream)
    reply = send(gateway, body)
    assert reply.status == 200
    (row,) = stored(gateway, body)
    expected = {
        "request_id": reply.json()["correlation_id"],
        "telemetry_type": "synthetic",
        "stream": "community_saas_operational",
        "occurred_at": "2026-03-01T23:00:00Z",
        "day": "2026-03-01",
    }
    assert part(row, expected) == expected
    assert not gateway.export("pings", instance_id=body["instance_id"])


def test_a_ping_without_a_time_happened_when_it_arrived(gateway):
    send(gateway, body := synthetic_ping(occurred_at=None))
    (row,) = stored(gateway, body)
    assert row["occurred_at"] == row["received_at"]


@pytest.mark.parametrize(
    "signing",
    [
        {"clock_off_sec": -240},
        {"clock_off_sec": 290},
        {"path": f"/{PATH}/"},
        {"path": f"{PATH}?b=2&a=x%20y&flag"},
        {"headers": {"X-Bridge": "weekly   totals"}},
        {"headers": {"Date": "botocore puts the time here"}},
        {"headers": {"X-Bridge.Name": "weekly", "X-A+b~c": "1"}},
        {"path": f"{PATH}?a=x+y&b=1:2&c=%2f"},
        {"key": (BRIDGE_KEY_ID, BRIDGE_SECRET, "a-session-token")},
    ],
    ids=str,
)
def test_whatever_botocore_signs_is_accepted(gateway, signing):
    assert send(gateway, body := synthetic_ping(), **signing).status == 200
    assert len(stored(gateway, body)) == 1


def test_a_space_in_the_query_is_accepted_however_it_is_sent(gateway):
    as_parameter = signed(gateway.url + PATH, synthetic_ping(), params={"a": "x y+z"})
    assert gateway.post(f"{PATH}?a=x+y%2Bz", *as_parameter).status == 200
    in_the_url = signed(f"{gateway.url}{PATH}?a=x y", synthetic_ping())
    assert gateway.post(f"{PATH}?a=x%20y", *in_the_url).status == 200


def test_only_a_trusted_proxy_can_name_the_prefix_that_it_stripped(gateway):
    data, headers = signed(f"{gateway.url}/telemetry{PATH}", synthetic_ping())
    named = headers | {"X-Forwarded-Prefix": "/telemetry/"}
    assert gateway.post(PATH, data, headers).status == 403
    assert gateway.post(PATH, data, named).status == 200
    request = make_mocked_request("POST", PATH, named | {"Host": gateway.settings["http"]})
    verifier = Verifier({BRIDGE_KEY_ID: BRIDGE_SECRET}, "us-east-1", "")
    assert verifier.verify(request, data, from_trusted_proxy=True)
    with pytest.raises(Refusal, match="does not match"):
        verifier.verify(request, data, from_trusted_proxy=False)


def test_a_compressed_body_is_signed_as_it_travels(gateway):
    packed = gzip.compress(json.dumps(body := synthetic_ping()).encode())
    assert send(gateway, packed, headers={"Content-Encoding": "gzip"}).status == 200
    assert len(stored(gateway, body)) == 1


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
@pytest.mark.parametrize(("secret", "status"), [(BRIDGE_SECRET, "200"), ("guessed", "403")])
def test_curl_can_sign(gateway, secret, status):
    body = synthetic_ping()
    command = ["curl", "-q", "-sS", "--noproxy", "*", "-w", "\n%{http_code}", gateway.url + PATH]
    command += ["--aws-sigv4", "aws:amz:us-east-1:execute-api", "-u", f"{BRIDGE_KEY_ID}:{secret}"]
    command += ["-H", "Content-Type: application/json", "-d", json.dumps(body)]
    assert subprocess.check_output(command, text=True, timeout=60).splitlines()[-1] == status
    assert len(stored(gateway, body)) == (status == "200")


@pytest.mark.parametrize(
    ("signing", "naming"),
    [
        ({"key": (BRIDGE_KEY_ID, "guessed")}, "does not match"),
        ({"key": ("NOBODY", BRIDGE_SECRET)}, "does not match"),
        ({"key": ("NOBODY", "")}, "does not match"),
        ({"region": "eu-west-1"}, "us-east-1/execute-api"),
        ({"service": "lambda"}, "us-east-1/execute-api"),
        ({"clock_off_sec": -310}, "five minutes"),
        ({"clock_off_sec": 360}, "five minutes"),
        ({"clock_off_sec": -310, "headers": {"Date": "now"}}, "five minutes"),
    ],
    ids=str,
)
def test_a_wrong_signature_is_403_and_says_why(gateway, signing, naming):
    reply = send(gateway, body := synthetic_ping(), **signing)
    assert (reply.status, reply.reason) == FORBIDDEN
    assert naming in reply.json()["error"]["message"]
    assert not stored(gateway, body)


def test_a_request_that_is_unsigned_or_altered_is_403(gateway):
    data, headers = signed(gateway.url + PATH, body := synthetic_ping())
    earlier = signed(gateway.url + PATH, body, clock_off_sec=-60)[1]["X-Amz-Date"]
    for request in [
        (PATH, data, {}),
        (PATH, b"not even JSON", {}),
        (PATH, data, {"Authorization": f"Bearer {gateway.token}"}),
        (PATH, data + b" ", headers),
        (PATH + "?a=1", data, headers),
        (PATH, data, headers | {"Host": "other.example"}),
        (PATH, data, headers | {"Content-Type": "text/plain"}),
        (PATH, data, headers | {"X-Amz-Date": earlier}),
        (PATH, data, headers | {"X-Amz-Date": "today"}),
    ]:
        reply = gateway.post(*request)
        assert (reply.status, reply.reason) == FORBIDDEN, request
    assert not stored(gateway, body)
    assert gateway.post(PATH, data, headers).status == 200


def test_a_replay_is_stored_once_and_a_request_signed_anew_again(gateway):
    request = signed(gateway.url + PATH, body := synthetic_ping())
    first, replay = (gateway.post(PATH, *request) for _ in range(2))
    assert (replay.status, replay.json()) == (200, first.json())
    assert len(stored(gateway, body)) == 1
    send(gateway, body, clock_off_sec=60)
    assert len(stored(gateway, body)) == 2


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (ping(), "wrong_route"),
        (ping(telemetry_type=None), "wrong_route"),
        (synthetic_ping(occurred_at="last week"), "invalid_time"),
        (synthetic_ping(component="agent"), "forbidden_field"),
    ],
)
def test_a_signature_admits_only_a_valid_synthetic_ping(gateway, body, reason):
    reply = send(gateway, body)
    assert (reply.status, reply.reason) == (400, reason)
    assert not stored(gateway, body) + gateway.export("pings", instance_id=body["instance_id"])


def test_a_grpc_bridge_gets_the_same_verdicts_and_row(gateway):
    send(gateway, body := synthetic_ping(stream="heartbeat"))
    request = IngestSyntheticPingsRequest(pings=[ping_message(body), ping_message(ping())])
    kept, refused = gateway.ingest.IngestSyntheticPings(request, **gateway.as_admin).results
    assert (outcome_of(kept.result), reason_of(refused.result)) == ("stored", "wrong_route")
    first, second = (row | {"request_id": "", "received_at": ""} for row in stored(gateway, body))
    assert first == second


def test_without_keys_the_route_is_closed(start_gateway):
    gateway = start_gateway(bridge_keys="{}")
    reply = send(gateway, synthetic_ping())
    assert (reply.status, reply.reason) == FORBIDDEN
    assert "no bridge keys" in reply.json()["error"]["message"]
    assert "set bridge_keys" in gateway.cli("bridge", "send", check=False).stderr


def test_the_operator_chooses_the_keys_the_region_and_the_public_host(start_gateway):
    keys = {"WEEKLY": "made-up-one", "DAILY": "made-up-two"}
    gateway = start_gateway(
        bridge_keys=json.dumps(keys), bridge_region="eu-north-1", public_host="telemetry.example/in"
    )

    def status(signed_for, key_id="DAILY", region="eu-north-1"):
        key = (key_id, keys[key_id])
        request = signed(signed_for + PATH, synthetic_ping(), key=key, region=region)
        return gateway.post(PATH, *request).status  # with the Host that a proxy would put

    assert status("https://telemetry.example") == 200
    assert status("https://telemetry.example/in") == 200
    assert status("https://telemetry.example/out") == 403
    assert status(gateway.url, "WEEKLY") == 200
    assert status("https://other.example") == 403
    assert status(gateway.url, region="us-east-1") == 403
    assert "--key-id: WEEKLY, DAILY" in gateway.cli("bridge", "send", check=False).stderr
    gateway.cli("bridge", "send", "--key-id", "DAILY")
    assert len(gateway.export("synthetic")) == 4


@pytest.mark.parametrize(
    ("given", "occurred_at"),
    [("2026-03-02", "2026-03-02T00:00:00Z"), ("2026-03-02T09:00:00+01:00", "2026-03-02T08:00:00Z")],
)
def test_bridge_send_back_dates_its_ping(gateway, given, occurred_at):
    done = gateway.cli("bridge", "send", "--name", name := new_id(), "--occurred-at", given)
    (row,) = gateway.export("synthetic", instance_id=name)
    assert (row["occurred_at"], done.stdout) == (occurred_at, f"Stored as {row['request_id']}.\n")


def test_bridge_send_reaches_a_gateway_under_a_proxys_prefix(gateway):
    class StripsPrefix(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            reply = gateway.post(self.path.partition("/telemetry")[2] or "/", body, self.headers)
            self.send_response(reply.status)
            self.end_headers()
            self.wfile.write(reply.body)

    with HTTPServer(("127.0.0.1", 0), StripsPrefix) as proxy:
        threading.Thread(target=proxy.handle_request, daemon=True).start()
        url = f"http://127.0.0.1:{proxy.server_port}/telemetry/"
        gateway.cli("bridge", "send", "--url", url, "--name", name := new_id())
    assert len(gateway.export("synthetic", instance_id=name)) == 1


@pytest.mark.parametrize(
    ("arguments", "secret", "error"),
    [
        (["--occurred-at", ""], BRIDGE_SECRET, "400: occurred_at must be an RFC 3339 time"),
        (["--url", "localhost"], BRIDGE_SECRET, "--url must start with http"),
        ([], "guessed", "403: the signature does not match"),
    ],
)
def test_bridge_send_fails_in_one_line(gateway, arguments, secret, error):
    settings = gateway.settings | {"bridge_keys": json.dumps({BRIDGE_KEY_ID: secret})}
    done = tallygate("bridge", "send", *arguments, check=False, **settings)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert error in line
