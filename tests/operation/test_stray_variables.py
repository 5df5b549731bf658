"""A `TALLYGATE_*` variable that is no setting is named, and never picks the wrong database."""

import json
import sys

import pytest

from tallygate_server.settings import SettingsError, load_settings
from tallygate_server.stray_variables import find_strays, require_certain_database
from tests.harness.manual import ROOT
from tests.harness.processes import Process, tallygate

URL, OTHER_URL = "postgresql://ada:made-up@127.0.0.1:1/a", "postgresql://127.0.0.1:1/b"
MISSPELT = "TALLYGATE_DATABSE_URL is not a setting; the nearest is TALLYGATE_DATABASE_URL"
FROM_KUBERNETES = {
    "port": "tcp://10.0.0.9:8080",
    "service_host": "10.0.0.9",
    "service_port": "8080",
    "service_port_http": "8080",
    "port_8080_tcp_addr": "10.0.0.9",
    "database_port": "tcp://10.0.0.8:5432",
    "database_service_host": "10.0.0.8",
    "database_port_5432_tcp_proto": "tcp",
}


def variables(given):
    return {f"TALLYGATE_{name.upper()}": value for name, value in given.items()}


@pytest.mark.parametrize(
    ("command", "arguments"),
    [
        ("tallygate_server", ["db", "upgrade"]),
        ("tallygate_server", ["db", "downgrade", "base"]),
        ("alembic", ["-c", ROOT / "alembic.ini", "upgrade", "head"]),
    ],
)
def test_a_misspelt_database_url_migrates_no_sqlite_file(tmp_path, command, arguments):
    settings = {"data_dir": tmp_path, "databse_url": URL}
    done = tallygate(*arguments, command=(sys.executable, "-m", command), check=False, **settings)
    assert done.returncode != 0
    assert MISSPELT in done.stderr
    assert "made-up" not in done.stdout + done.stderr
    assert list(tmp_path.iterdir()) == []


def test_another_stray_earns_a_warning_and_the_command_goes_on(tmp_path):
    done = tallygate("db", "upgrade", data_dir=tmp_path, worker=2, **FROM_KUBERNETES)
    warning = "Warning: TALLYGATE_WORKER is not a setting; the nearest is TALLYGATE_WORKERS\n"
    assert (done.stderr, " is at " in done.stdout) == (warning, True)


def test_a_gateway_starts_with_any_stray_and_logs_it(tmp_path):
    strays = {"databse_url": URL, **FROM_KUBERNETES}
    core = Process(tmp_path, "core", grpc="127.0.0.1:0", data_dir=tmp_path, **strays)
    assert core.stop() == 0
    lines = map(json.loads, core.log().splitlines())
    assert [line["message"] for line in lines if line["level"] == "warning"] == [MISSPELT]


def test_only_what_kubernetes_or_the_tests_set_passes_in_silence():
    quiet = FROM_KUBERNETES | {"test_database_url": URL, "empty": "", "config": "a", "http": "b"}
    assert find_strays(variables(quiet)) == []
    assert [each.variable for each in find_strays(variables({"port": "80"}))] == ["TALLYGATE_PORT"]


@pytest.mark.parametrize(
    ("given", "flags", "stops"),
    [
        ({"databse_url": URL, "database_url": OTHER_URL}, {}, True),
        ({"dsn": URL}, {}, True),
        ({"database": "tallygate"}, {}, True),
        ({"datadir": "/srv/a"}, {}, True),
        ({"config_file": "/etc/a.toml"}, {}, True),
        ({"databse_url": URL}, {"database_url": OTHER_URL}, False),
        ({"databse_url": URL, "database_url": URL}, {}, False),
        ({"replica_url": URL, "database_url": OTHER_URL}, {}, False),
        ({"database_password": "made-up", "database_url": URL}, {}, False),
        ({"datadir": "/srv/a", "database_url": URL}, {}, False),
        ({"datadir": "/srv/a"}, {"data_dir": "/srv/b"}, False),
        ({"version": "1", "image": "a", "host": "b", "url": "http://a", "home": "/a"}, {}, False),
    ],
    ids=str,
)
def test_which_strays_leave_the_database_in_doubt(given, flags, stops):
    environ = variables(given)
    try:
        require_certain_database(load_settings(flags, environ=environ), flags, environ)
    except SettingsError:
        assert stops
    else:
        assert not stops
