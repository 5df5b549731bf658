"""Starts each server on an empty database, and checks afterwards what it stored."""

import socket
import subprocess
import sys
import tempfile
import venv
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks import workload
from tests.harness import databases
from tests.harness.gateway import Gateway
from tests.harness.processes import eventually

DATASETTE = "datasette==1.0a41"


@dataclass(frozen=True)
class Server:
    url: str
    database_url: str
    token: str = ""


def count_rows(database_url: str, table: str) -> int:
    rows: int = databases.run_sql(database_url, f"SELECT count(*) FROM {table}")[0][0]
    return rows


def require_stored(database_url: str, table: str, acknowledged: int) -> None:
    if (rows := count_rows(database_url, table)) != acknowledged:
        raise RuntimeError(f"{acknowledged:,} were acknowledged, and {table} holds {rows:,}")


def wait_until_idle(gateway: Gateway) -> None:
    """Until the core has no upkeep left to do, such as rolling up what it has just stored."""
    (core,) = gateway.process.children("core")
    eventually(lambda: core.cpu_percent(interval=1) < 5, 3600)


@contextmanager
def scratch() -> Iterator[Path]:
    """On the checkout's disk: the system's temporary folder may be memory, which never syncs."""
    with tempfile.TemporaryDirectory(dir=sys.prefix, prefix="bench-") as folder:
        yield Path(folder)


@contextmanager
def tallygate(postgresql: str | None = None, **settings: object) -> Iterator[Gateway]:
    with scratch() as folder, databases.storage_settings(postgresql) as storage:
        gateway = Gateway(folder, **storage, **settings)
        try:
            yield gateway
        finally:
            gateway.stop()


@contextmanager
def baseline(postgresql: str | None = None) -> Iterator[Server]:
    with scratch() as folder, databases.storage_settings(postgresql) as storage:
        url = storage.get("database_url", f"sqlite:///{folder}/baseline.db")
        port, program = _free_port(), Path(__file__).parent / "rivals/baseline.py"
        with _serving(port, sys.executable, program, port, url):
            yield Server(f"http://127.0.0.1:{port}", url)


@contextmanager
def datasette() -> Iterator[Server]:
    home = Path(sys.prefix, "datasette")
    if not (program := home / "bin/datasette").exists():
        venv.create(home, with_pip=True)
        subprocess.run([home / "bin/pip", "install", "--quiet", DATASETTE], check=True)
    with scratch() as folder:
        file, port, secret = folder / "peer.db", _free_port(), ("--secret", "benchmark")
        columns = ", ".join(next(workload.events()))
        databases.run_sql(url := f"sqlite:///{file}", "PRAGMA journal_mode = WAL")
        databases.run_sql(url, f"CREATE TABLE events ({columns}, PRIMARY KEY (eventId))")
        token = subprocess.check_output([program, "create-token", "root", *secret], text=True)
        with _serving(port, program, file, "--root", "--port", port, *secret):
            yield Server(f"http://127.0.0.1:{port}/peer/events/-/insert", url, token.strip())


@contextmanager
def _serving(port: int, *command: object) -> Iterator[None]:
    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    quiet = subprocess.DEVNULL
    with subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet) as process:
        try:
            eventually(listens)
            yield
        finally:
            process.terminate()


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])
