"""PostgreSQL servers of a test's own, which it may crash, copy, promote and freeze."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import psycopg

from tests.harness.programs import program

# PostgreSQL and PgBouncer will not run as root.
SYSTEM_USER = "nobody" if os.geteuid() == 0 else None


def programs_folder():
    """The folder of the `pg_ctl` on PATH, or else of the newest that Debian keeps off it."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"))
    if debian and not shutil.which("pg_ctl"):
        return debian[-1].parent
    return Path(program("pg_ctl")).resolve().parent


class Server:
    def __init__(self, folder):
        self._programs = programs_folder()
        self._folder, self._data = folder, folder / "data"
        if SYSTEM_USER:
            shutil.chown(folder, SYSTEM_USER)
        with socket.create_server(("127.0.0.1", 0)) as unused:
            self.port = unused.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self.url = url_of(self)

    def create(self):
        self._run("initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-sync")

    def copy(self, primary):
        self._run("pg_basebackup", "-d", primary.url, "-R", "--checkpoint=fast", "--no-sync")

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -k {self._folder}"
        self._run("pg_ctl", "start", "--log", self._folder / "log", "--options", options)

    def crash(self):
        """Ends every process at once, with nothing more written."""
        self._run("pg_ctl", "stop", "--mode=immediate")

    def promote(self):
        self._run("pg_ctl", "promote")

    def sql(self, statement):
        with psycopg.connect(self.url, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def postmaster(self):
        return psutil.Process(int((self._data / "postmaster.pid").read_text().split()[0]))

    def configure(self, name, value):
        """Changes a setting of the whole server, also in the sessions that are open."""
        with (self._data / "postgresql.auto.conf").open("a") as settings:
            settings.write(f"{name} = '{value}'\n")
        self._run("pg_ctl", "reload")

    @contextmanager
    def backends_frozen(self):
        """Stops the processes that serve the present connections. New connections work."""
        others = "backend_type = 'client backend' AND pid <> pg_backend_pid()"
        with ExitStack() as stack:
            for (pid,) in self.sql(f"SELECT pid FROM pg_stat_activity WHERE {others}"):
                with suppress(psutil.NoSuchProcess):
                    (backend := psutil.Process(pid)).suspend()
                    stack.callback(backend.resume)
            yield

    def _run(self, program, *arguments):
        done = subprocess.run(
            [self._programs / program, "-D", self._data, *arguments],
            user=SYSTEM_USER,
            cwd=self._folder,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr


def url_of(*servers):
    return f"postgresql://postgres@{','.join(server.address for server in servers)}/postgres"


@contextmanager
def running(*, standby_of=None):
    with tempfile.TemporaryDirectory(prefix="tallygate-pg-") as folder:
        server = Server(Path(folder))
        if standby_of:
            server.copy(standby_of)
        else:
            server.create()
        server.start()
        try:
            yield server
        finally:
            if Path(folder, "data/postmaster.pid").exists():
                server.crash()
