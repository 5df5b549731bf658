"""Fixtures for the server's tests and the client's alike."""

import os
import socket
import sys
from contextlib import ExitStack
from itertools import count

import pytest

# Or every process that a test starts would compile Tallygate again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

pytest.register_assert_rewrite("tests.harness")

from tests.harness import databases, processes  # noqa: E402
from tests.harness.forking import ForkServer  # noqa: E402
from tests.harness.gateway import Gateway  # noqa: E402


def pytest_configure(config):
    if sys.platform == "linux" and not config.getoption("new_interpreters"):
        processes.fork_server = ForkServer(processes.environment())
        config.add_cleanup(processes.fork_server.close)


def pytest_addoption(parser):
    parser.addoption(
        "--new-interpreters",
        action="store_true",
        help="start every process as a new interpreter, not as a fork of one that is kept ready",
    )


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Tests spend about half of their time waiting. Each worker runs a PostgreSQL of its own."""
    return min(2 * os.cpu_count(), 12)


@pytest.fixture
def new_interpreters(monkeypatch):
    """For a test of how a process starts, or of all the memory that it takes."""
    monkeypatch.setattr(processes, "fork_server", None)


@pytest.fixture(scope="session")
def postgresql():
    with databases.postgresql_url() as url:
        yield url


@pytest.fixture(scope="session", params=["sqlite", "postgresql"])
def database_server(request):
    """Runs whatever uses it once on each database. None stands for SQLite."""
    return request.getfixturevalue("postgresql") if request.param == "postgresql" else None


@pytest.fixture(scope="session")
def gateway(database_server, tmp_path_factory):
    """Shared between tests: look records up by a fresh id, and change no config."""
    with databases.storage_settings(database_server) as storage:
        shared = Gateway(tmp_path_factory.mktemp("gateway"), **storage)
        yield shared
        shared.stop()


@pytest.fixture
def storage(database_server):
    """The settings for an empty database: `start_gateway(**storage)` runs on both."""
    with databases.storage_settings(database_server) as settings:
        yield settings


@pytest.fixture
def start_gateway(request, tmp_path):
    """Starts a gateway of this test's own, with the settings given."""
    if "storage" in request.fixturenames:
        request.getfixturevalue("storage")  # set up first, so that it outlives the gateways
    numbers = count()
    with ExitStack() as stack:

        def start(**settings):
            started = Gateway(tmp_path / f"gateway-{next(numbers)}", **settings)
            stack.callback(started.stop)
            return started

        yield start


@pytest.fixture
def unused_address():
    """Bound, so that nobody else takes it, but refusing connections."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"
