"""Every RPC refuses a missing, revoked or under-scoped token, apart from a few open ones."""

import asyncio
import json
import stat

import grpc
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from opentelemetry.proto.collector.logs.v1 import logs_service_pb2
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2

from tallygate.v1 import admin_pb2, alerts_pb2, ingest_pb2, live_pb2, report_pb2
from tallygate_server.core.access.scopes import Access
from tallygate_server.refusal import Refusal
from tests.harness import bodies, databases
from tests.harness.apps import App
from tests.harness.gateway import bearer
from tests.harness.processes import eventually, tallygate

SETTINGS = {"require_ingest_token": True}

RPCS = {
    method.name: f"/{service.full_name}/{method.name}"
    for module in (admin_pb2, alerts_pb2, ingest_pb2, live_pb2, report_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
}
# These need an app's key as well, so they have a test of their own.
OTLP_SERVICES = {
    service.full_name
    for module in (logs_service_pb2, metrics_service_pb2, trace_service_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
}
OPEN = {"GetRemoteConfig"}
OPEN_BY_DEFAULT = {
    "IngestPings",
    "IngestInstallBeacons",
    "IngestInstallEvents",
    "IngestAnalyticsEvents",
    "IngestEvents",
}
# Whatever is in no list here must be for admin alone.
ALLOWED = {
    "ingest": {*OPEN_BY_DEFAULT, "RecordRefusals"},
    "bridge": {"IngestSyntheticPings"},
    "read": {
        "ListReports",
        "ListSources",
        "RunReport",
        "Export",
        "GetMetrics",
        "ListNewest",
        "ListAlerts",
        "ListApps",
        "CreateSession",
        "EndSession",
    },
    "admin": set(RPCS),
}
UNAUTHENTICATED, DENIED = grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED


def code_of(gateway, rpc, metadata):
    """An empty message is valid for every RPC, and a unary answer is a stream of one."""
    call = gateway.channel.unary_stream(RPCS[rpc])(b"", metadata=metadata, timeout=60)
    try:
        list(call)
    except grpc.RpcError as error:
        return error.code()
    return grpc.StatusCode.OK


def admitted(gateway, metadata, refusal):
    codes = {rpc: code_of(gateway, rpc, metadata) for rpc in RPCS}
    assert not {UNAUTHENTICATED, DENIED, grpc.StatusCode.INTERNAL} - {refusal} & {*codes.values()}
    return {rpc for rpc, code in codes.items() if code != refusal}


def as_(secret):
    return {"metadata": bearer(secret), "timeout": 60}


def test_the_core_serves_no_service_that_these_tests_leave_out(module_gateway):
    served = set(ProtoReflectionDescriptorDatabase(module_gateway.channel).get_services())
    standard = {"grpc.health.v1.Health", "grpc.reflection.v1alpha.ServerReflection"}
    assert served == {path.split("/")[1] for path in RPCS.values()} | standard | OTLP_SERVICES


def test_by_default_only_public_ingest_and_the_remote_config_are_open(gateway):
    assert admitted(gateway, (), UNAUTHENTICATED) == OPEN | OPEN_BY_DEFAULT


@pytest.mark.parametrize("header", [None, "Bearer", "Bearer tga_0000", "Basic {}", "{}"])
def test_a_missing_or_unknown_token_is_refused(module_gateway, header):
    metadata = [("authorization", header.format(module_gateway.token))] if header else []
    assert admitted(module_gateway, metadata, UNAUTHENTICATED) == OPEN


@pytest.mark.parametrize("scope", ALLOWED)
def test_a_token_opens_its_own_scope_until_it_is_revoked(module_gateway, scope):
    created = module_gateway.create_token(scope)
    assert admitted(module_gateway, bearer(created.secret), DENIED) == OPEN | ALLOWED[scope]

    module_gateway.cli("token", "revoke", created.token.id)
    assert admitted(module_gateway, bearer(created.secret), UNAUTHENTICATED) == OPEN


def test_otlp_needs_the_ingest_scope_where_other_ingest_does(module_gateway):
    key = (("x-app-key", App(module_gateway, "frob").key),)
    ingest, read = (bearer(module_gateway.create_token(s).secret) for s in ("ingest", "read"))
    for service in OTLP_SERVICES:
        export = module_gateway.channel.unary_unary(f"/{service}/Export")
        calls = [export.future(b"", metadata=key + t, timeout=60) for t in ((), read, ingest)]
        assert [call.code() for call in calls] == [UNAUTHENTICATED, DENIED, grpc.StatusCode.OK]


def test_an_rpc_without_a_scope_is_closed_even_to_admin():
    class EveryoneIsAdmin:
        async def check(self, secret):
            return {"kind": "api", "scopes": "admin"}

    access = Access(EveryoneIsAdmin(), require_ingest_token=False)
    with pytest.raises(Refusal, match="no scope"):
        asyncio.run(access.admit("/tallygate.v1.IngestService/IngestMore", "Bearer any"))


def test_a_sign_in_code_and_its_session_can_only_read_and_end_with_their_token(module_gateway):
    admin, parent = module_gateway.admin, module_gateway.create_token("admin")
    code = admin.CreateSignInCode(admin_pb2.CreateSignInCodeRequest(), **as_(parent.secret)).code
    assert admitted(module_gateway, bearer(code), DENIED) == OPEN | {"CreateSession"}
    session = admin.CreateSession(admin_pb2.CreateSessionRequest(), **as_(code)).secret
    for rpc in set(RPCS) - OPEN - {"EndSession"}:
        reads = rpc in ALLOWED["read"] - {"CreateSession"}
        assert (code_of(module_gateway, rpc, bearer(session)) != DENIED) == reads, rpc

    admin.RevokeToken(admin_pb2.RevokeTokenRequest(id=parent.token.id), **module_gateway.as_admin)
    for secret in (code, session):
        assert admitted(module_gateway, bearer(secret), UNAUTHENTICATED) == OPEN


def test_http_ingest_stays_open_when_grpc_ingest_needs_a_token(module_gateway):
    assert module_gateway.post("/v1/ping", bodies.ping()).status == 200


def test_a_token_is_created_listed_and_revoked_and_only_its_hash_is_stored(gateway):
    name = f"grafana {bodies.new_id()}"
    secret = gateway.cli("token", "create", name, "--scope=read", "--scope=bridge").stdout.strip()
    assert code_of(gateway, "ListReports", bearer(secret)) == grpc.StatusCode.OK

    gateway.cli("token", "revoke", name)
    assert code_of(gateway, "ListReports", bearer(secret)) == UNAUTHENTICATED
    printed = gateway.cli("token", "list", "--format=json").stdout
    (listed,) = (token for token in json.loads(printed) if token["name"] == name)
    assert listed["scopes"] == "bridge read"
    assert listed["created_at"] <= listed["revoked_at"]
    stored = str(databases.run_sql(databases.url_of(gateway), "SELECT * FROM tokens"))
    assert name in stored
    assert secret[4:] not in stored + printed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("revoke", "nobody"), "no token has that id or name"),
        (("create", "x" * 65, "--scope=read"), "64 printable characters at most"),
        (("create", "caf\udce9", "--scope=read"), "is not valid UTF-8"),
        (("list", "--token=tga_0000"), "the token is unknown, expired or revoked"),
        (("list", "--data-dir=/nonexistent"), "set TALLYGATE_TOKEN or TALLYGATE_DATA_DIR"),
    ],
)
def test_a_token_command_that_fails_says_why_in_one_line(module_gateway, arguments, cause):
    done = module_gateway.cli("token", *arguments, check=False)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert cause in line


def test_a_command_from_another_machine_needs_only_an_address_and_a_token(module_gateway, tmp_path):
    token, address = module_gateway.create_token("read").secret, module_gateway.settings["grpc"]
    tallygate("rejections", grpc=address, token=token, data_dir=tmp_path)
    refused = tallygate("purge", check=False, grpc=address, token=token, data_dir=tmp_path)
    assert refused.stderr == "Error: this needs a token with scope admin\n"


def test_tokens_and_records_are_private_even_in_a_folder_that_is_not(start_gateway, tmp_path):
    (folder := tmp_path / "open").mkdir()
    folder.chmod(0o755)
    start_gateway(data_dir=folder)
    modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()}
    assert {"admin.token", "facade.token", "tallygate.db", "tallygate.db-wal"} <= set(modes)
    assert set(modes.values()) == {0o600}


def test_a_restart_keeps_the_admin_token_unless_it_was_revoked(start_gateway):
    gateway = start_gateway()
    assert stat.S_IMODE(gateway.data_dir.stat().st_mode) == 0o700
    first = gateway.token
    gateway.stop()
    gateway.start()
    assert gateway.token == first

    gateway.cli("token", "revoke", "local-admin")
    gateway.stop()
    gateway.start()
    assert code_of(gateway, "ListTokens", bearer(first)) == UNAUTHENTICATED
    assert code_of(gateway, "ListTokens", bearer(gateway.token)) == grpc.StatusCode.OK


def test_a_token_meant_for_commands_does_not_lock_serves_own_facade_out(start_gateway):
    gateway = start_gateway(token="tga_for_another_gateway", require_ingest_token=True)
    assert gateway.post("/v1/ping", bodies.ping()).status == 200


def test_a_token_revoked_on_one_core_is_soon_refused_by_another(start_gateway, postgresql):
    with databases.storage_settings(postgresql) as storage:
        one, other = start_gateway(**storage), start_gateway(**storage)
        created = one.create_token("read")
        assert code_of(other, "ListReports", bearer(created.secret)) == grpc.StatusCode.OK
        one.cli("token", "revoke", created.token.id)
        eventually(lambda: code_of(other, "ListReports", bearer(created.secret)) == UNAUTHENTICATED)
        assert (one.stop(), other.stop()) == (0, 0)
