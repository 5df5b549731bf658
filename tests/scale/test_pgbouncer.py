"""Behind PgBouncer in transaction mode, where no two transactions need share a session."""

import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.harness import bodies, postgres
from tests.harness.processes import eventually
from tests.harness.programs import program

CONFIG = """
[databases]
postgres = host=127.0.0.1 port={port} user=postgres
[pgbouncer]
unix_socket_dir = {folder}
auth_type = any
pool_mode = transaction
default_pool_size = 3
; Wipes the session after every transaction, so that relying on one fails at once.
server_reset_query_always = 1
"""


@pytest.fixture
def pooled_url():
    command = program("pgbouncer")
    with postgres.running() as server, tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "pgbouncer.ini")
        config.write_text(CONFIG.format(port=server.port, folder=folder))
        if postgres.SYSTEM_USER:
            shutil.chown(folder, postgres.SYSTEM_USER)
        with subprocess.Popen([command, "-q", config], user=postgres.SYSTEM_USER) as pgbouncer:
            try:
                eventually(Path(folder, ".s.PGSQL.6432").exists)
                yield f"postgresql://postgres@/postgres?host={folder}&port=6432"
            finally:
                pgbouncer.terminate()


def test_two_gateways_migrate_ingest_report_and_erase_through_it(pooled_url, start_gateway):
    gateways = [start_gateway(database_url=pooled_url, migrate=True) for _ in range(2)]
    events = [bodies.event(installationId=f"installation-{n % 2}") for n in range(120)]

    def send(number):
        return gateways[number % 2].post("/collect", [events[number // 2]]).json()["stored"]

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(send, range(240))) == 120
    for _ in range(10):  # past the point where a driver would prepare the statement
        assert gateways[0].report("modules")[0]["events"] == 120
        assert gateways[1].post("/v1/ingest", bodies.batch()).status == 204
    assert gateways[0].report("install-funnel")[0]["installs"] == 10
    assert "Erased 60" in gateways[1].cli("erase", "--installation-id", "installation-0").stdout
    assert "Purged 0" in gateways[1].cli("purge").stdout
    assert len(gateways[0].export("analytics")) == 60
    gateways[0].cli("db", "check")
    assert '"level": "warning"' not in gateways[0].process.log() + gateways[1].process.log()
