"""TLS on every listener and between facade and core, and mutual TLS on gRPC."""

import http.client
import json
import ssl
from contextlib import closing
from datetime import UTC, datetime

import grpc
import pytest
import trustme
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tests.harness import bodies
from tests.harness.gateway import ANY_PORTS, bearer, request
from tests.harness.processes import Process, beyond_info, eventually, tallygate


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


@pytest.fixture
def ca_file(authority, tmp_path):
    authority.cert_pem.write_to_path(path := tmp_path / "ca.pem")
    return path


@pytest.fixture
def issue(authority, tmp_path):
    """Writes a certificate and its key, and returns them as settings."""

    def settings(name, prefix="tls", by=authority, **options):
        issued, stem = by.issue_cert(name, **options), tmp_path / bodies.new_id()
        cert, key = stem.with_suffix(".pem"), stem.with_suffix(".key")
        cert.write_bytes(b"".join(blob.bytes() for blob in issued.cert_chain_pems))
        issued.private_key_pem.write_to_path(key)
        return {f"{prefix}_cert": cert, f"{prefix}_key": key}

    return settings


def https_status(address, ca_file, method, path, body=None, headers=(), check_name=True):
    context = ssl.create_default_context(cafile=ca_file)
    context.check_hostname = check_name
    with closing(http.client.HTTPSConnection(address, context=context, timeout=60)) as connection:
        connection.request(method, path, body and json.dumps(body), dict(headers))
        return connection.getresponse().status


def answers(channel):
    with channel:
        try:
            health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=60)
        except grpc.RpcError:
            return False
    return True


def secure_channel(address, ca_file, tls_client_key=None, tls_client_cert=None):
    pems = (file and file.read_bytes() for file in (ca_file, tls_client_key, tls_client_cert))
    credentials = grpc.ssl_channel_credentials(*pems)
    return grpc.secure_channel(address, credentials, [("grpc.enable_http_proxy", 0)])


def test_every_listener_speaks_tls_and_nothing_else(start_gateway, issue, ca_file):
    gateway = start_gateway(**issue("127.0.0.1"))
    http_at, grpc_at, admin_at = (gateway.settings[name] for name in ("http", "grpc", "admin"))
    assert gateway.url == f"https://{http_at}"

    assert https_status(http_at, ca_file, "POST", "/v1/ping", ping := bodies.ping()) == 200
    assert https_status(admin_at, ca_file, "GET", "/metrics", None, bearer(gateway.token)) == 200
    assert answers(secure_channel(grpc_at, ca_file))
    remote = {"grpc": grpc_at, "token": gateway.token}
    assert ping["instance_id"] in tallygate("export", "pings", tls_ca=ca_file, **remote).stdout

    for address in (http_at, admin_at):
        with pytest.raises((ConnectionError, http.client.HTTPException)):
            request(f"http://{address}", "GET", "/v1/health")
    assert not answers(gateway.channel)
    assert "(without TLS)" in tallygate("export", "pings", check=False, **remote).stderr
    assert "127.0.0.1" not in gateway.process.log()


@pytest.mark.parametrize("name", ["telemetry.example.com", "*.example.com"])
def test_a_certificate_for_the_public_name_is_all_that_serve_needs(
    start_gateway, authority, issue, ca_file, name
):
    gateway = start_gateway(**issue(name, by=authority.create_child_ca()))
    ping, address = bodies.ping(), gateway.settings["http"]
    assert https_status(address, ca_file, "POST", "/v1/ping", ping, check_name=False) == 200
    assert ping["instance_id"] in gateway.cli("export", "pings").stdout


def test_mutual_tls_admits_only_clients_that_its_authority_vouches_for(
    start_gateway, issue, ca_file
):
    client = issue("facade", "tls_client")
    gateway = start_gateway(**issue("127.0.0.1"), **client, tls_client_ca=ca_file)
    address = gateway.settings["grpc"]

    assert https_status(gateway.settings["http"], ca_file, "POST", "/v1/ping", bodies.ping()) == 200
    assert "local-admin" in gateway.cli("token", "list").stdout
    assert answers(secure_channel(address, ca_file, **client))
    assert not answers(secure_channel(address, ca_file))
    stranger = issue("facade", "tls_client", by=trustme.CA())
    assert not answers(secure_channel(address, ca_file, **stranger))


def test_a_facade_apart_sends_nothing_to_a_core_with_another_name(
    issue, ca_file, tmp_path, request
):
    def start(folder, role, **settings):
        process = Process(tmp_path / folder, role, **ANY_PORTS | settings, data_dir=tmp_path)
        request.addfinalizer(process.stop)
        return process

    core = start("core", "core", **issue("core.internal"))
    link = {"grpc": core.places["gRPC"], "tls_ca": ca_file} | issue("127.0.0.1")
    for name, status in (("core.internal", 200), ("other.internal", 503)):
        facade = start(name, "facade", tls_server_name=name, **link)
        address = facade.places["HTTP"].removeprefix("https://")
        assert https_status(address, ca_file, "POST", "/v1/ping", bodies.ping()) == status
    eventually(lambda: "no core answers" in facade.log())


def test_tls_settings_that_cannot_work_stop_serve_with_one_line(issue, ca_file, tmp_path):
    server, client, other = issue("127.0.0.1"), issue("a", "tls_client"), issue("127.0.0.1")
    past = {"not_after": datetime(2021, 1, 1, tzinfo=UTC)}
    cases = {
        "tls_key is not the unencrypted key of tls_cert": {"tls_key": other["tls_key"]},
        "tls_client_key is not the unencrypted key": client | {"tls_client_key": other["tls_key"]},
        "certificate has expired": issue("127.0.0.1", **past),
        "the facade cannot reach the core by TLS": {"tls_client_ca": ca_file},
    }
    for cause, settings in cases.items():
        done = tallygate("serve", check=False, data_dir=tmp_path, **ANY_PORTS | server | settings)
        (line,) = beyond_info(done.stderr)
        assert (done.returncode, done.stdout) == (1, "")
        assert cause in line


def test_a_renewed_certificate_is_taken_up_and_an_unfit_one_is_not(
    start_gateway, issue, ca_file, tmp_path
):
    files = issue("127.0.0.1")
    gateway = start_gateway(**files)
    (core,) = gateway.process.children("core")
    (new_authority := trustme.CA()).cert_pem.write_to_path(new_ca_file := tmp_path / "new-ca.pem")
    renewed = issue("127.0.0.1", by=new_authority)

    def assert_served_under(ca):
        http_at, grpc_at, admin_at = (gateway.settings[name] for name in ("http", "grpc", "admin"))
        assert https_status(http_at, ca, "POST", "/v1/ping", bodies.ping()) == 200
        assert https_status(admin_at, ca, "GET", "/metrics", headers=bearer(gateway.token)) == 200
        assert answers(secure_channel(grpc_at, ca))

    renewed["tls_cert"].replace(files["tls_cert"])  # without its key so far
    eventually(lambda: "the new TLS files are not in use: tls_key is not" in gateway.process.log())
    assert_served_under(ca_file)

    renewed["tls_key"].replace(files["tls_key"])
    eventually(lambda: "the new TLS files are in use" in gateway.process.log())
    eventually(lambda: len(gateway.process.children("dashboard")) == 1)
    assert_served_under(new_ca_file)
    assert gateway.process.children("core") == [core]

    core.kill()  # the facade has to connect anew, and so to trust the new certificate
    ping = ("POST", "/v1/ping", bodies.ping())
    eventually(lambda: https_status(gateway.settings["http"], new_ca_file, *ping) == 200)
