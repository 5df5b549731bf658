"""`tallygate erase` removes everything that carries an id, and nothing else."""

import json
import random
import secrets
from datetime import UTC, datetime, timedelta

import pytest

from tallygate.v1 import admin_pb2, ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.store import tables
from tests.harness import bodies, databases
from tests.harness.processes import eventually
from tests.harness.rollups import rolled_up_days
from tests.harness.terminal import answering

KINDS = ("pings", "synthetic", "installs", "install-events", "analytics")
LAST_WEEK = (datetime.now(UTC) - timedelta(7)).isoformat()


def send_everything(gateway):
    """Records of every kind, on two days, for one new subject. Returns its ids."""
    ids = {
        "machine-id": f"sha256:{secrets.token_hex(32)}",
        "install-id": bodies.new_id(),
        "installation-id": secrets.token_hex(12),
        "instance-id": bodies.new_id(),
    }
    machine, install, installation, instance = ids.values()
    run = {"machine_id": machine, "install_id": install}
    booted = bodies.install_event(
        name="install.bootstrap_completed", props={"instance_id": instance}
    )
    events = [
        bodies.event(installationId=installation, instanceId=instance),
        bodies.event(installationId=installation, occurredAt=LAST_WEEK),
    ]
    for path, body in (
        ("/v1/ping", bodies.ping(instance_id=instance)),
        ("/v1/install", bodies.beacon(**run)),
        ("/v1/install", bodies.beacon(machine_id=machine, sent_at=LAST_WEEK)),
        ("/v1/ingest", bodies.batch(**run, events=[booted, bodies.install_event(t=LAST_WEEK)])),
        ("/collect", events),
    ):
        assert gateway.post(path, body).status in (200, 204)
    synthetic = {"synthetic": {"occurred_at": datetime.now(UTC)}, "instance_id": instance}
    request = ingest_pb2.IngestSyntheticPingsRequest(pings=[synthetic])
    gateway.ingest.IngestSyntheticPings(request, **gateway.as_admin)
    return ids


def records(gateway):
    return {json.dumps(record) for kind in KINDS for record in gateway.export(kind)}


def file_bytes(gateway):
    return b"".join(file.read_bytes() for file in gateway.data_dir.iterdir())


@pytest.mark.parametrize(
    ("flag", "counts"),
    [
        ("machine-id", {"installs": 2, "install-events": 2}),
        ("install-id", {"installs": 1, "install-events": 2}),
        ("installation-id", {"analytics": 2, "events": 0}),
        ("instance-id", {"pings": 1, "synthetic": 1, "analytics": 1, "install-events": 1}),
    ],
)
def test_erasure_removes_all_that_carries_the_id_and_says_how_much(gateway, flag, counts):
    send_everything(gateway)
    doomed = send_everything(gateway)[flag]
    before = records(gateway)

    headline, *lines = gateway.cli("erase", f"--{flag}", doomed).stdout.splitlines()

    assert headline == f"Erased {sum(counts.values())} records."
    assert {kind: int(count) for kind, count in map(str.split, lines)} == counts
    assert records(gateway) == {record for record in before if doomed not in record}
    assert doomed.encode() not in file_bytes(gateway)
    assert doomed not in gateway.process.log()


def test_an_id_that_matches_nothing_gets_a_hint(module_gateway):
    done = module_gateway.cli("erase", "--machine-id", "0" * 64)
    assert done.stdout.startswith("Erased 0 records.")
    assert "with any prefix" in done.stderr


def test_an_install_id_is_erased_whatever_its_letter_case(gateway):
    doomed = send_everything(gateway)["install-id"].upper()
    assert gateway.cli("erase", "--install-id", doomed).stdout.startswith("Erased 3 records.")


def test_an_instance_id_that_was_sent_as_a_number_is_erased(gateway):
    number = secrets.randbits(48)
    booted = bodies.install_event(name="install.bootstrap_completed", props={"instance_id": number})
    assert gateway.post("/v1/ingest", bodies.batch(events=[booted])).status == 204
    assert gateway.cli("erase", "--instance-id", str(number)).stdout.startswith("Erased 1 record.")


@pytest.mark.parametrize("flag", ["installation-id", "instance-id"])
def test_an_erased_id_leaves_the_rollups_too(start_gateway, storage, flag):
    gateway = start_gateway(**storage)
    events = [bodies.event(occurredAt="2026-01-05T12:00:00Z") for _ in range(200)]
    assert gateway.post("/collect", events).json()["stored"] == 200
    kept, doomed = (event[flag.replace("-id", "Id")] for event in events[:2])

    def rolled_up():
        names = (rollup.name for rollup in tables.rollups_of(tables.analytics_events))
        url = databases.url_of(gateway)
        return str([databases.run_sql(url, f"SELECT * FROM {name}") for name in names])

    eventually(lambda: rolled_up_days(gateway))
    assert doomed in rolled_up()
    gateway.cli("erase", f"--{flag}", doomed)

    assert doomed.encode() not in file_bytes(gateway)
    assert doomed not in rolled_up()
    eventually(lambda: rolled_up_days(gateway))
    assert kept in rolled_up()
    assert doomed not in rolled_up()


@pytest.mark.slow
def test_erased_ids_leave_the_bytes_of_a_file_whose_pages_have_often_split(start_gateway):
    gateway, chance = start_gateway(), random.Random(3)
    machines = [f"sha256:{chance.randbytes(32).hex()}" for _ in range(1500)]
    for machine in machines:
        events = [bodies.install_event()] * chance.randint(1, 8)
        batch = bodies.batch(machine_id=machine, events=events)
        assert gateway.post("/v1/ingest", batch).status == 204
    doomed, kept = machines[:150], machines[-1]

    for machine in doomed:
        gateway.admin.Erase(admin_pb2.EraseRequest(machine_id=machine), **gateway.as_admin)

    left = file_bytes(gateway)
    assert kept.encode() in left
    assert [machine for machine in doomed if machine.encode() in left] == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "give exactly one of the four ids"),
        (("--machine-id=a", "--install-id=b"), "give exactly one of the four ids"),
        (("--instance-id=",), "instance_id is required"),
        (("--instance-id=caf\udce9",), "instance_id: the text is not valid UTF-8"),
    ],
)
def test_an_id_that_no_record_can_have_is_an_error_not_a_success(module_gateway, arguments, cause):
    done = module_gateway.cli("erase", *arguments, check=False)
    assert done.returncode != 0
    assert cause in done.stderr


def test_a_retry_is_answered_as_a_success_and_counted_but_not_stored(start_gateway, storage):
    gateway, instance = start_gateway(**storage), bodies.new_id()
    booted = bodies.install_event(
        name="install.bootstrap_completed", props={"instance_id": instance}
    )
    beacon, event = bodies.beacon(), bodies.event(instanceId=instance)
    ping = {"sdk": {"name": "go"}, "request_id": bodies.new_id(), "instance_id": instance}

    def send():
        assert gateway.post("/v1/install", beacon).status == 204
        assert gateway.post("/v1/ingest", batch).status == 204
        (pinged,) = gateway.ingest.IngestPings(ingest_pb2.IngestPingsRequest(pings=[ping])).results
        return gateway.post("/collect", [event]).json(), pinged.result

    batch = bodies.batch(events=[booted])
    send()
    gateway.cli("erase", "--machine-id", beacon["machine_id"])
    erased = gateway.cli("erase", "--instance-id", instance)
    collected, pinged = send()

    assert ("may remain in PostgreSQL's files" in erased.stderr) if storage else not erased.stderr
    assert collected == {"stored": 0, "duplicate": 0, "rejected": [], "dropped": 1}
    assert (pinged.outcome, pinged.rejection.reason) == (pb.OUTCOME_DROPPED, pb.REASON_ERASED)
    assert records(gateway) == set()
    assert sum(row["count"] for row in gateway.report("rejections", reason="erased")) == 4
    gateway.post("/v1/ping", bodies.ping(instance_id=instance))
    gateway.post("/collect", [bodies.event(instanceId=instance)])
    assert len(records(gateway)) == 2


def test_junk_is_erased_by_its_time_of_receipt_after_a_count_and_a_question(start_gateway):
    gateway = start_gateway()
    gateway.post("/collect", [before := bodies.event()])
    since = datetime.now(UTC).replace(tzinfo=None).isoformat()
    gateway.post("/collect", [bodies.event() for _ in range(3)])
    gateway.post("/v1/ping", bodies.ping())
    today = f"{datetime.now(UTC):%Y-%m-%d}"
    command = ("erase", "--kind=analytics", "--received-since", since, "--received-until", today)

    unasked = gateway.cli(*command, check=False)
    declined = answering("n", *command, **gateway.settings)
    assert (unasked.returncode, declined.returncode) == (1, 1)
    assert "add --yes" in unasked.stderr
    assert "This deletes 3 records of kind analytics" in declined.stderr
    assert len(records(gateway)) == 5

    assert answering("y", *command, **gateway.settings).stdout.startswith("Erased 3 records.")
    assert [record["event_id"] for record in gateway.export("analytics")] == [before["eventId"]]
    assert len(gateway.export("pings")) == 1
    assert gateway.post("/collect", [bodies.event()]).json()["stored"] == 1
    assert gateway.cli(*command, "--yes").stdout.startswith("Erased 1 record.")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--received-since=2026-01-01 --received-until=2026-01-02", "give --kind"),
        ("--kind=pings --received-since=2026-01-01", "give --kind"),
        ("--kind=pings --instance-id=a", "and no id"),
        ("--kind=pings --received-since=May --received-until=2026-01-02", "write it like"),
        ("--kind=pings --received-since=2026-01-03 --received-until=2026-01-01", "later than"),
    ],
)
def test_a_span_that_is_incomplete_or_backwards_is_refused(module_gateway, arguments, cause):
    done = module_gateway.cli("erase", *arguments.split(), "--yes", check=False)
    assert done.returncode != 0
    assert cause in done.stderr
