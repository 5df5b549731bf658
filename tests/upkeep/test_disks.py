"""Real small file systems, and a root that cannot be written."""

import secrets
import shutil
import subprocess
from pathlib import Path

import grpc
import pytest
import sqlalchemy as sa

from tallygate.v1 import ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.store.database import Database
from tallygate_server.transport import rpc
from tests.harness import bodies, databases
from tests.harness.gateway import ANY_PORTS, request
from tests.harness.locks import locked
from tests.harness.processes import COMMAND, Process, eventually, tallygate

DISK_BYTES = 24 * 1024 * 1024


@pytest.fixture
def disk(tmp_path):
    """Ask for it before `start_gateway`, so that it outlives the gateways."""
    (folder := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={DISK_BYTES}", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a tmpfs cannot be mounted here")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def bulky_events(installation):
    notes = bodies.properties(numbers=[10**15 + number for number in range(400)])
    return [bodies.event(installationId=installation, properties=notes) for _ in range(40)]


def fill(gateway):
    """Send until the gateway refuses. Returns the refusal, and how many events it took."""
    for call in range(200):
        reply = gateway.post("/collect", bulky_events(f"installation-{call}"))
        if reply.status != 200:
            return reply, 40 * call
    pytest.fail("the disk never filled")


def leave_free(folder, size):
    (folder / "other-data").write_bytes(bytes(shutil.disk_usage(folder).free - size))


def room_metric(gateway):
    lines = gateway.get_admin("/metrics").body.decode().splitlines()
    (line,) = (line for line in lines if line.startswith("tallygate_core_disk_room_bytes"))
    return float(line.split()[-1])


@pytest.mark.slow
def test_a_filling_disk_keeps_room_to_start_purge_erase_and_compact(disk, start_gateway):
    gateway = start_gateway(data_dir=disk)
    assert room_metric(gateway) > DISK_BYTES / 2

    refused, taken = fill(gateway)

    assert (refused.status, refused.reason) == (503, "disk_full")
    assert refused.headers["Retry-After"]
    assert shutil.disk_usage(disk).free > DISK_BYTES / 8
    assert room_metric(gateway) == 0
    eventually(lambda: gateway.get("/v1/health").status == 503)
    with pytest.raises(grpc.RpcError) as failed:
        gateway.ingest.IngestPings(ingest_pb2.IngestPingsRequest(pings=[{"sdk": {"name": "go"}}]))
    assert failed.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert rpc.refusal_from(failed.value).reason == pb.REASON_DISK_FULL

    gateway.stop()
    too_full = gateway.cli("db", "compact", check=False)
    assert too_full.returncode == 1
    assert "compacting needs up to" in too_full.stderr
    gateway.start()
    assert gateway.post("/v1/ping", bodies.ping()).reason == "disk_full"
    erased = gateway.cli("erase", "--installation-id", "installation-0")
    assert erased.stdout.startswith("Erased 40 records.")
    assert "tallygate db compact" in erased.stderr
    long_ago = "2020-01-01T00:00:00.000000Z"
    past = f"UPDATE analytics_events SET received_at = '{long_ago}' WHERE installation_id = :id"
    for call in range(2, taken // 40):
        databases.run_sql(databases.url_of(gateway), past, id=f"installation-{call}")
        databases.run_sql(databases.url_of(gateway), "PRAGMA wal_checkpoint(TRUNCATE)")
    assert gateway.cli("purge").stdout.startswith(f"Purged {taken - 80} records.")

    eventually(lambda: gateway.get("/v1/health").status == 200)  # the file is as large as before
    assert gateway.post("/collect", bulky_events("later")).json()["stored"] == 40
    gateway.stop()
    leave_free(disk, 2_000_000)
    gateway.cli("db", "compact")
    assert (disk / "tallygate.db").stat().st_size < 2_000_000
    gateway.start()
    assert len(gateway.export("analytics")) == 80


def test_on_postgresql_a_full_disk_stops_only_the_spool(postgresql, disk, start_gateway):
    with databases.storage_settings(postgresql) as storage:
        gateway = start_gateway(data_dir=disk, **storage)
        leave_free(disk, DISK_BYTES // 4 + 2_000_000)

        with locked(storage["database_url"]):
            refused, taken = fill(gateway)
            assert (refused.status, refused.reason) == (503, "disk_full")
            assert shutil.disk_usage(disk).free > DISK_BYTES / 8
            eventually(lambda: gateway.get("/v1/health").status == 503)

        assert taken
        eventually(lambda: len(gateway.export("analytics")) == taken)
        eventually(lambda: gateway.get("/v1/health").json().get("status") == "ok")
        (disk / "other-data").unlink()
        leave_free(disk, 0)
        assert gateway.post("/v1/ping", bodies.ping()).status == 200
        assert gateway.get("/v1/health").status == 200
        gateway.stop()


def test_sqlite_empties_the_drives_cache_on_macos(tmp_path):
    with Database(sa.make_url(f"sqlite:///{tmp_path}/named.db")) as file, file.writing() as writer:
        assert writer.exec_driver_sql("PRAGMA fullfsync").scalar() == 1


def with_only_writable(folder):
    """A command prefix. In a mount namespace of its own, all else is read-only."""
    script = (
        'mount --bind "$0" "$0" && for place in $(findmnt -rno TARGET); do'
        ' [ "$place" = "$0" ] || mount -o remount,bind,ro "$place" 2>/dev/null; done;'
        ' ! [ -w /tmp -o -w /var/tmp -o -w / ] && cd / && exec "$@"'
    )
    prefix = ("unshare", "--map-root-user", "--mount", "sh", "-c", script, folder)
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("a read-only root cannot be made here")
    return prefix


@pytest.mark.slow
def test_nothing_but_data_dir_needs_to_be_writable(tmp_path):
    (data := tmp_path / "data").mkdir()
    command = (*with_only_writable(data), *COMMAND)
    settings = ANY_PORTS | {"data_dir": data, "workers": 2}
    served = Process(tmp_path / "serve", "serve", command=command, **settings)
    try:
        for _ in range(12):  # enough distinct ids that SQLite's sorting spills into a file
            events = [bodies.event(installationId=secrets.token_hex(60)) for _ in range(3000)]
            assert request(served.places["HTTP"], "POST", "/collect", events).status == 200
        settings["grpc"] = served.places["gRPC"]
        report = tallygate("report", "modules", "--format=csv", command=command, **settings)
        assert "session,36000,36000" in report.stdout
        doomed = events[0]["installationId"]
        erased = tallygate("erase", "--installation-id", doomed, command=command, **settings)
        assert erased.stdout.startswith("Erased 1 record.")
        assert "may remain" not in erased.stderr
        tallygate("backup", Path(data, "copy.db"), command=command, **settings)
    finally:
        assert served.stop() == 0
    tallygate("db", "compact", command=command, **settings)
