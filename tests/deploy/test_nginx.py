"""deploy/nginx.conf in a real nginx. Only its addresses, host name and paths are changed."""

import http.client
import json
import socket
import ssl
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme

from tallygate_server.formats.event_batches import LIMIT_BYTES
from tests.harness import bodies
from tests.harness.gateway import Gateway
from tests.harness.manual import ROOT
from tests.harness.processes import eventually
from tests.harness.programs import program

BURST = 10
AROUND = """
daemon off;
pid {folder}/pid;
events {{}}
http {{
    access_log {folder}/access.log;
    client_body_temp_path {folder}/body;
    proxy_temp_path {folder}/proxy;
    fastcgi_temp_path {folder}/fastcgi;
    uwsgi_temp_path {folder}/uwsgi;
    scgi_temp_path {folder}/scgi;
    {example}
}}
"""


def configuration(folder, gateway, port):
    example = (ROOT / "deploy/nginx.conf").read_text()
    for theirs, ours in {
        "127.0.0.1:8080": gateway.settings["http"],
        "listen 443": f"listen 127.0.0.1:{port}",
        "listen [::]:443 ssl;": "",
        "/etc/letsencrypt/live/telemetry.example.com": str(folder),
        "/var/log/nginx": str(folder),
    }.items():
        assert theirs in example
        example = example.replace(theirs, ours)
    return AROUND.format(folder=folder, example=example)


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    nginx = program("nginx")
    with tempfile.TemporaryDirectory() as name, socket.socket() as holder:
        (folder := Path(name)).chmod(0o755)  # started by root, its workers are another user
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        certificate = authority.issue_cert("127.0.0.1")
        certificate.cert_chain_pems[0].write_to_path(folder / "fullchain.pem")
        certificate.private_key_pem.write_to_path(folder / "privkey.pem")
        limits = {"rate_limit_burst": BURST, "rate_limit_per_sec": 0.001}
        gateway = Gateway(tmp_path_factory.mktemp("proxied"), trusted_proxies="127.0.0.1", **limits)
        try:
            (folder / "nginx.conf").write_text(configuration(folder, gateway, port))
            with subprocess.Popen([nginx, "-e", "stderr", "-c", folder / "nginx.conf"]) as process:
                try:
                    eventually((folder / "pid").exists)
                    yield SimpleNamespace(gateway=gateway, folder=folder, port=port)
                finally:
                    process.terminate()
        finally:
            gateway.stop()


def post(proxy, source, path, body, headers=None):
    trust = ssl.create_default_context(cafile=proxy.folder / "ca.pem")
    connection = http.client.HTTPSConnection(
        "127.0.0.1", proxy.port, timeout=60, context=trust, source_address=(source, 0)
    )
    with closing(connection):
        connection.request("POST", path, body, headers or {})
        response = connection.getresponse()
        response.read()
        return response


def test_a_record_is_stored_and_its_sender_cannot_choose_a_country(proxy):
    beacon = bodies.beacon()
    claims = {"CloudFront-Viewer-Country": "NZ", "CF-IPCountry": "NZ"}
    assert post(proxy, "127.0.0.2", "/v1/install", json.dumps(beacon), claims).status == 204
    (stored,) = proxy.gateway.export("installs", install_id=beacon["install_id"])
    assert stored["country"] is None


def test_each_client_has_a_rate_limit_of_its_own_whoever_it_claims_to_be(proxy):
    def status(source, claim):
        return post(proxy, source, "/collect", "[]", {"X-Forwarded-For": claim}).status

    statuses = [status("127.0.0.3", f"192.0.2.{n}") for n in range(BURST + 1)]
    assert statuses == [200] * BURST + [429]
    assert status("127.0.0.4", "127.0.0.3") == 200


def test_the_largest_body_reaches_the_gateway(proxy):
    body = b'{"events": []}'.ljust(LIMIT_BYTES)
    key = proxy.gateway.cli("app", "create", "frob").stdout.strip()
    assert post(proxy, "127.0.0.5", "/v1/events", body, {"X-App-Key": key}).status == 200


def test_a_bridges_signature_holds(proxy):
    where = ("--url", f"https://127.0.0.1:{proxy.port}", "--tls-ca", proxy.folder / "ca.pem")
    assert "Stored as" in proxy.gateway.cli("bridge", "send", *where).stdout


def test_no_log_holds_a_clients_address(proxy):
    too_large = {"Content-Length": str(LIMIT_BYTES + 1)}  # which nginx logs as an error
    assert post(proxy, "127.0.0.6", "/v1/events", None, too_large).status == 413
    assert post(proxy, "127.0.0.6", "/collect", "[]").status == 200
    logs = {file.name: file.read_text() for file in proxy.folder.glob("*.log")}
    assert logs == {"access.log": "", "tallygate.log": ""}
