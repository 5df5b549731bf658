"""While the database takes no writes, a running gateway keeps records in its spool."""

import json
import re

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tallygate.v1 import ingest_pb2, outcome_pb2, report_pb2
from tests.faults.load import assert_stored_once, one_of_each
from tests.harness import bodies, databases, postgres
from tests.harness.gateway import bearer
from tests.harness.locks import locked
from tests.harness.processes import eventually, tallygate

PINGS = ingest_pb2.IngestPingsRequest(pings=[{"sdk": {"name": "go"}, "request_id": "by-grpc"}])


def health(gateway):
    reply = gateway.get("/v1/health")
    return reply.json()["status"] if reply.status == 200 else reply.status


def is_serving(gateway, service):
    request = health_pb2.HealthCheckRequest(service=service)
    answer = health_pb2_grpc.HealthStub(gateway.channel).Check(request, timeout=60)
    return answer.status == answer.SERVING


def metric(gateway, name):
    text = gateway.reports.GetMetrics(report_pb2.GetMetricsRequest(), **gateway.as_admin).text
    return float(re.search(rf"^tallygate_core_spool_{name} (.*)", text, re.MULTILINE)[1])


def send_one_of_each(gateway):
    sent = one_of_each()
    assert [gateway.post(path, body).status for path, body, _ in sent] == [200, 204, 204, 200]
    return [record_id for _, _, record_id in sent]


def test_a_locked_database_costs_no_record_and_no_count(start_gateway, storage):
    gateway = start_gateway(**storage)
    event = bodies.event(properties=bodies.properties(outcome="odd", cwd="/home/made-up/work"))
    assert health(gateway) == "ok"
    with locked(databases.url_of(gateway)):
        acknowledged = send_one_of_each(gateway)
        (answer,) = gateway.ingest.IngestPings(PINGS, timeout=60).results
        assert (answer.result.outcome, answer.result.deferred) == (outcome_pb2.OUTCOME_STORED, True)
        for _ in range(2):
            reply = gateway.post("/collect", [event, bodies.event(eventId="")]).json()
            assert (reply["stored"], len(reply["rejected"])) == (1, 1)

        assert health(gateway) == "degraded"
        assert is_serving(gateway, "")
        assert not is_serving(gateway, "tallygate.v1.IngestService.immediate")
        assert metric(gateway, "records") == 7
        assert min(metric(gateway, "bytes"), metric(gateway, "age_seconds")) > 0
        spooled = b"".join(path.read_bytes() for path in (gateway.data_dir / "spool").iterdir())
        assert event["eventId"].encode() in spooled
        assert b"/home/made-up" not in spooled

    eventually(lambda: health(gateway) == "ok" and not any((gateway.data_dir / "spool").iterdir()))
    assert_stored_once(gateway, [*acknowledged, event["eventId"]])
    outcomes = {row["outcome"]: row["count"] for row in gateway.report("outcomes", by=["outcome"])}
    assert outcomes == {"stored": 6, "duplicate": 1, "rejected": 2}
    bucketed = gateway.report("rejections", by=["value"], outcome="bucketed")
    assert bucketed == [{"value": "odd", "count": 1}]
    (answer,) = gateway.ingest.IngestPings(PINGS, timeout=60).results
    assert answer.result == outcome_pb2.Result(outcome=outcome_pb2.OUTCOME_DUPLICATE)


def test_a_killed_gateway_starts_without_its_database_and_knows_its_config(start_gateway, tmp_path):
    with postgres.running() as server:
        url = server.url
        databases.run_sql(url, "CREATE ROLE gateway LOGIN SUPERUSER")
        own_url = url.replace("//postgres@", "//gateway@")
        gateway = start_gateway(database_url=own_url, migrate=True, require_ingest_token=True)
        gateway.cli("config", "set", "sample_rate=0.25")
        token = gateway.create_token("ingest").secret

        databases.run_sql(url, "ALTER ROLE gateway NOLOGIN")
        databases.run_sql(
            url, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'gateway'"
        )
        acknowledged = send_one_of_each(gateway)
        gateway.process.children("core")[0].kill()
        gateway.stop()
        gateway.start()

        acknowledged += send_one_of_each(gateway)
        assert gateway.get("/v1/config").json()["sample_rate"] == 0.25
        (answer,) = gateway.ingest.IngestPings(PINGS, metadata=bearer(token), timeout=60).results
        assert answer.result.deferred
        with pytest.raises(grpc.RpcError):
            gateway.ingest.IngestPings(PINGS, metadata=bearer("made-up"), timeout=60)
        assert (health(gateway), metric(gateway, "records")) == ("degraded", 9)
        assert not is_serving(gateway, "tallygate.v1.ReportService")
        (last_known,) = gateway.data_dir.glob("last-known-*.json")
        assert token not in last_known.read_text()
        assert json.loads(last_known.read_text())["config"]["lowkey.sample_rate"] == 0.25

        first_start = {"database_url": own_url, "data_dir": tmp_path / "new", "grpc": "127.0.0.1:0"}
        failed = tallygate("core", check=False, **first_start)
        assert failed.returncode == 1
        assert "not permitted to log in" in failed.stderr.splitlines()[-1]
        assert len(failed.stderr.splitlines()) == 1

        databases.run_sql(url, "ALTER ROLE gateway LOGIN")
        eventually(lambda: health(gateway) == "ok" and not metric(gateway, "records"))
        assert_stored_once(gateway, acknowledged)
        gateway.stop()


def test_a_full_spool_gives_503_and_fails_the_health_check(start_gateway):
    gateway = start_gateway(spool_max_bytes=100_000)
    batches = [[bodies.event() for _ in range(100)] for _ in range(10)]
    acknowledged = []
    with locked(databases.url_of(gateway)):
        for batch in batches:
            if (reply := gateway.post("/collect", batch)).status != 200:
                break
            acknowledged += [event["eventId"] for event in batch]
        assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
        assert health(gateway) == 503
        assert not is_serving(gateway, "")

    eventually(lambda: health(gateway) == "ok" and not metric(gateway, "records"))
    assert_stored_once(gateway, acknowledged)


def test_without_a_spool_health_fails_before_any_record_does(start_gateway):
    gateway = start_gateway(spool_max_bytes=0)
    with locked(databases.url_of(gateway)):
        eventually(lambda: health(gateway) == 503)
    eventually(lambda: health(gateway) == "ok")
    assert not (gateway.data_dir / "spool").exists()
