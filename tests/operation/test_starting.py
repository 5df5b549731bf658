"""Core and facade start apart, and a start that fails is one clear line."""

import socket

import pytest

from tests.faults.wire import is_listening
from tests.harness import bodies
from tests.harness.gateway import ANY_PORTS, bearer, request
from tests.harness.processes import Process, eventually, tallygate

PASSWORD = "hunter2"


@pytest.fixture
def error_of(tmp_path):
    def run(*arguments, **settings):
        done = tallygate(*arguments, check=False, **ANY_PORTS | {"data_dir": tmp_path} | settings)
        assert (done.returncode, done.stdout) == (1, "")
        (line,) = done.stderr.splitlines()
        assert PASSWORD not in line
        return line

    return run


@pytest.fixture
def start(tmp_path, request):
    def run(role, **settings):
        folder = tmp_path / bodies.new_id()
        process = Process(folder, role, **ANY_PORTS | {"data_dir": folder} | settings)
        request.addfinalizer(process.stop)
        return process

    return run


@pytest.mark.parametrize(
    ("command", "listener"),
    [
        ("serve", "http"),
        ("serve", "grpc"),
        ("serve", "admin"),
        ("core", "grpc"),
        ("facade", "http"),
    ],
)
def test_a_port_in_use_is_named(module_gateway, error_of, command, listener):
    taken = module_gateway.settings[listener]
    expected = f"Error: cannot listen on {taken} (--{listener}): address already in use"
    assert error_of(command, **{listener: taken}) == expected


def test_a_second_gateway_on_one_sqlite_file_is_refused(module_gateway, error_of):
    assert "in use by a running Tallygate" in error_of("serve", data_dir=module_gateway.data_dir)


@pytest.mark.parametrize(
    ("command", "url", "cause"),
    [
        ("serve", "postgresql://ada:hunter2@{}/db", "Connection refused"),
        ("core", "postgres://ada:%25hunter2%40@{}/db", "Connection refused"),
        ("core", "postgresql://{}/db?user=ada&password=hunter2", "Connection refused"),
        ("core", "postgresql://ada:hunter2@{}/db?sslmod=require", "sslmod"),
        ("core", "postgresql://ada:a@hunter2@{}/db", "%40"),
        ("core", "postgresql://ada:a@127.0.0.1:1/hunter2@{}/db", "%40"),
        ("core", "postgresql://ada:hunter2", "not a URL like"),
        ("core", "mysql://ada:hunter2@{}/db", "must name a PostgreSQL database or an SQLite file"),
        ("core", "sqlite:////nonexistent/db", "No such file or directory"),
    ],
)
def test_an_unreachable_database_is_named_without_its_password(
    error_of, unused_address, command, url, cause
):
    assert cause in error_of(command, database_url=url.format(unused_address))


def test_a_file_that_is_no_database_is_named_and_left_alone(error_of, tmp_path):
    (file := tmp_path / "tallygate.db").write_text(text := "not SQLite " * 100)
    assert error_of("serve") == f"Error: database {file}: file is not a database"
    assert file.read_text() == text


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--workers=0", "--workers: Expected `int` >= 1"),
        ("--config=/nonexistent.toml", "cannot read /nonexistent.toml"),
        ("--data-dir=/dev/null/data", "cannot use data_dir /dev/null/data"),
        ("--data-dir=~nobody-at-all/data", "data_dir: "),
        ("--grpc=127.0.0.1:0,127.0.0.1:0", "a core listens on one address"),
        ('--vocabulary={"lowkey": {"colour": ["red"]}}', "no list is named lowkey.colour"),
        ('--bridge-keys={"A": hunter2}', "--bridge-keys: JSON is malformed"),
    ],
)
def test_a_bad_setting_is_named(error_of, flag, cause):
    assert cause in error_of("serve", flag)


def test_a_command_without_a_core_says_where_it_looked(error_of, unused_address):
    assert f"no core answers at {unused_address}" in error_of("purge", grpc=unused_address)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_facade_with_a_token_runs_apart_from_its_core(start, tmp_path, workers):
    core = start("core", data_dir=tmp_path / "core", require_ingest_token=True)
    at_core = {"grpc": core.places["gRPC"], "data_dir": tmp_path / "core"}
    token = tallygate("token", "create", "--scope=ingest", "--scope=read", **at_core).stdout.strip()
    facade = start("facade", grpc=core.places["gRPC"], token=token, workers=workers)
    ping = bodies.ping()

    assert request(facade.places["HTTP"], "POST", "/v1/ping", ping).status == 200

    assert ping["instance_id"] in tallygate("export", "pings", **at_core).stdout
    metrics = request(facade.places["Dashboard"], "GET", "/metrics", headers=dict(bearer(token)))
    assert b"tallygate_core_items_total" in metrics.body
    assert (facade.stop(), core.stop()) == (0, 0)
    assert not is_listening(facade.places["HTTP"].removeprefix("http://"))


def test_a_facade_without_a_token_answers_503_and_says_once_what_it_needs(start):
    core = start("core", require_ingest_token=True)
    facade = start("facade", grpc=core.places["gRPC"])
    assert request(facade.places["HTTP"], "POST", "/v1/ping", bodies.ping()).status == 503
    assert facade.log().count("give it a token for ingest and bridge") == 1


def test_a_facade_that_starts_before_its_core_finds_the_core_and_its_token(start, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        shared = {"grpc": f"127.0.0.1:{free.getsockname()[1]}", "data_dir": tmp_path / "data"}
        url = start("facade", **shared).places["HTTP"]
        assert request(url, "GET", "/v1/health").status == 503

    start("core", require_ingest_token=True, **shared)

    eventually(lambda: request(url, "GET", "/v1/health").status == 200)
    assert request(url, "POST", "/v1/ping", bodies.ping()).status == 200


@pytest.mark.usefixtures("new_interpreters")
def test_the_core_keeps_one_heap_unless_the_operator_says_otherwise(start, monkeypatch):
    def heaps():
        (core,) = start("serve").children("core")
        return core.environ()["MALLOC_ARENA_MAX"]

    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)
    assert heaps() == "1"
    monkeypatch.setenv("MALLOC_ARENA_MAX", "4")
    assert heaps() == "4"
