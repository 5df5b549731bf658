"""No address, org_id, path, password, token or secret reaches database, logs or metrics."""

import json
import secrets
import socket
from contextlib import suppress

import psutil
import pytest
import sqlalchemy as sa

from tallygate.v1 import admin_pb2, ingest_pb2
from tallygate_server.settings import split_address
from tests.faults import wire
from tests.harness import bodies, databases
from tests.harness.gateway import BRIDGE_SECRET, bearer, request
from tests.harness.processes import eventually

PEER, FORWARDED, FORWARDED_V6 = "127.77.66.55", "203.0.113.77", "2001:db8:77::66"
ORG, PATH, PASSWORD = "Initech-Holdings", "/home/ada-l/payroll", "hunter2pass"
URL = f"https://ada:{PASSWORD}@llm.example.com/v1"
CONTROL = "control-model"

pytestmark = pytest.mark.skipif(not psutil.LINUX, reason="needs a second loopback address")


def send_json(gateway, token):
    nested = {"cwd": PATH, "note": f"see {PATH}", "org_id": ORG, "deep": [{"at": PATH, "url": URL}]}
    described = bodies.properties(title=PATH, model=CONTROL, **nested)
    described["providerBaseUrl"] = f"{URL}?key={PASSWORD}"
    traffic = [
        ("/v1/ping", bodies.ping(org_id=ORG, os=PATH, features=[URL], license_tier=FORWARDED)),
        ("/v1/ping", bodies.ping(org_id=ORG, sdk=PATH, sdk_version=URL)),
        ("/v1/ping", bodies.ping(sdk=token, sdk_version=FORWARDED)),
        ("/v1/ping", bodies.ping(telemetry_type=URL, sdk_version=PATH)),
        ("/v1/ping/internal", bodies.synthetic_ping(org_id=ORG)),
        ("/v1/install", bodies.beacon(outcome="failed", failure_step=PATH, install_method=PATH)),
        ("/v1/install", bodies.beacon(schema=URL, agent=bodies.agent(version=PATH))),
        ("/v1/ingest", bodies.batch(events=[bodies.install_event(props=nested)])),
        ("/v1/ingest", bodies.batch(events=[bodies.install_event(name=PATH)])),
        ("/collect", [bodies.event(properties=described, projectPath=PATH, sessionId=PATH)]),
        ("/collect", [bodies.event(schemaVersion="analytics.v1", projectPath=PATH), PATH]),
        ("/collect", f'[{{"{PATH}": {ORG}'.encode()),
        (f"{PATH}?token={token}", {}),
    ]
    headers = dict(bearer(token)) | {
        "X-Forwarded-For": f"{FORWARDED_V6}, {FORWARDED}",
        "CF-IPCountry": FORWARDED,
        "X-Request-Id": FORWARDED,
        "Referer": URL,
    }
    for path, body in traffic:
        assert gateway.post(path, body, headers, source=PEER).status < 500
    for path in ("/metrics", f"/api/reports/x?os={PATH}", f"/login?code={token}", PATH):
        assert request(gateway.admin_url, "GET", path, None, headers, source=PEER).status < 500


def send_malformed_http(gateway, token):
    secret_lines = f"Authorization: Bearer {token}\r\nX-Forwarded-For: {FORWARDED}\r\n"
    start = f"POST /v1/ping HTTP/1.1\r\nHost: gateway\r\n{secret_lines}"
    for listener in ("http", "admin", "grpc"):
        for text in (
            f"{PATH} {ORG}\r\n\r\n",
            f"GET {URL} HTTP/9.9\r\n{secret_lines}\r\n",
            f"GET http://[{PASSWORD}/ HTTP/1.1\r\nHost: gateway\r\n\r\n",
            f"{start}{PATH}\r\n\r\n",
            f"{start}Content-Length: {PASSWORD}\r\n\r\n",
            f"{start}Cookie: {token * 200}\r\n\r\n",
            f"{start}Transfer-Encoding: chunked\r\n\r\n2\r\n{{}}\r\n{PATH}\r\n",
            f"{start}Content-Length: 500\r\n\r\n{json.dumps({'org_id': ORG})}",
            f"\x16\x03\x01\x02\x00{PASSWORD}",
            f"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n{PATH}",
        ):
            address = split_address(gateway.settings[listener])
            with socket.create_connection(address, 60, (PEER, 0)) as connection:
                connection.sendall(text.encode())
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_WR)
                wire.wait_until_closed(connection)


def send_grpc(gateway, token):
    claimed = {"route": PATH, "field": PATH, "client_version": URL, "value": token, "count": 1}
    gateway.ingest.RecordRefusals(
        ingest_pb2.RecordRefusalsRequest(refusals=[claimed]), **gateway.as_admin
    )
    metadata = (*bearer(token), ("x-request-id", FORWARDED))
    for method in ("/tallygate.v1.AdminService/Erase", "/tallygate.v1.ReportService/Export", PATH):
        call = gateway.channel.unary_unary(method)
        call.future(PATH.encode(), metadata=metadata, timeout=60).code()


def everything_stored(gateway):
    with databases.connect(databases.url_of(gateway)) as connection:
        tables = sa.inspect(connection).get_table_names()
        rows = [connection.exec_driver_sql(f"SELECT * FROM {table}").all() for table in tables]
    files = [file.read_bytes() for file in gateway.data_dir.glob("tallygate.db*")]
    return str([tuple(row) for table in rows for row in table]) + str(files)


def test_nothing_private_is_in_the_database_the_logs_or_the_metrics(start_gateway, storage):
    database_password = secrets.token_hex(8)
    if "database_url" in storage:  # a server that asks for no password ignores one
        url = sa.make_url(storage["database_url"])
        database_password = url.password or database_password
        url = url.set(password=database_password).render_as_string(hide_password=False)
        storage = storage | {"database_url": url}
    gateway = start_gateway(log_level="debug", **storage)
    token = gateway.create_token("read").secret
    as_reader = {"metadata": bearer(token), "timeout": 60}
    session = gateway.admin.CreateSession(admin_pb2.CreateSessionRequest(), **as_reader).secret

    send_json(gateway, token)
    send_malformed_http(gateway, token)
    send_grpc(gateway, token)
    gateway.cli("bridge", "send")
    eventually(lambda: gateway.report("rejections", reason="malformed_http"))
    metrics = gateway.get_admin("/metrics").body.decode()
    assert gateway.stop() == 0

    places = {
        "database": everything_stored(gateway),
        "log": gateway.process.log(),
        "metrics": metrics,
    }
    assert CONTROL in places["database"]
    assert all("malformed_http" in text for text in places.values())
    places["banner"] = gateway.process.places["Database"]
    private = [PEER, FORWARDED, FORWARDED_V6, ORG, "ada-l", PASSWORD, database_password]
    private += [BRIDGE_SECRET, (gateway.data_dir / "facade.token").read_text()[4:24]]
    private += [secret[4:24] for secret in (token, session, gateway.token)]
    private += [gateway.sign_in_link[-20:]]
    found = [(place, word) for place, text in places.items() for word in private if word in text]
    assert found == []
    assert {json.loads(line)["level"] for line in places["log"].splitlines()} == {"debug", "info"}
