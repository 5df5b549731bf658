"""Each setting is a flag, a variable and a key in a TOML file, and the manual names it."""

import re
import tomllib

import msgspec
import pytest

from tallygate_server.settings import FIELDS, Settings, SettingsError, load_settings
from tests.harness.manual import DOCS, code_blocks
from tests.harness.processes import Process, tallygate

NAMES = tuple(FIELDS)


def from_variable(name, text):
    return load_settings(environ={f"TALLYGATE_{name.upper()}": text})


def test_a_flag_beats_a_variable_and_a_variable_beats_the_file(tmp_path):
    file = tmp_path / "tallygate.toml"
    file.write_text("\n".join(f'{name} = "127.0.0.1:0"' for name in ("http", "grpc", "admin")))
    with file.open("a") as more:
        more.write(f'\ndata-dir = "{tmp_path}/file"\n')
    variable, flag = {"data_dir": tmp_path / "variable"}, ("--data-dir", tmp_path / "flag")

    for winner, arguments, settings in (
        ("file", (), {"config": file}),
        ("variable", ("--config", file), variable),
        ("flag", ("--config", file, *flag), variable),
    ):
        core = Process(tmp_path / "core", "core", *arguments, **settings)
        assert core.stop() == 0
        assert core.places["Database"] == f"{tmp_path}/{winner}/tallygate.db"


def test_a_flag_can_turn_off_what_a_variable_turns_on():
    assert not load_settings({"migrate": False}, environ={"TALLYGATE_MIGRATE": "1"}).migrate


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("migrate", "True", True),
        ("migrate", "on", True),
        ("accept_untyped_pings", "no", False),
        ("workers", " 2 ", 2),
        ("workers", "", 1),
        ("log_level", "DEBUG", "debug"),
        ("rate_limit_per_sec", "0.5", 0.5),
        ("http", "[::]:80", "[::]:80"),
        ("trusted_proxies", "10.0.0.0/8, ::1", ["10.0.0.0/8", "::1"]),
        ("trusted_proxies", '["10.0.0.1"]', ["10.0.0.1"]),
        ("trusted_proxies", "[]", []),
        ("bridge_keys", '{"A": "b"}', {"A": "b"}),
        ("install_event_retention_days", "30", 30),
    ],
)
def test_a_variable_is_read_as_its_settings_type(name, text, value):
    assert getattr(from_variable(name, text), name) == value


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("install_event_retention_days", "91", "<= 90"),
        ("beacon_retention_days", "366", "<= 365"),
        ("analytics_retention_days", "0", ">= 1"),
        ("ping_retention_days", "1.5", "Expected `int`"),
        ("workers", "many", "Expected `int`"),
        ("workers", "on", "Expected `int`"),
        ("migrate", "perhaps", "Expected `bool`"),
        ("log_level", "loud", "debug, info, warning, error"),
        ("rate_limit_per_sec", "nan", "> 0"),
        ("http", "8080", "is not HOST:PORT"),
        ("http", "127.0.0.1:65536", "is not HOST:PORT"),
        ("grpc", "http://core:50051", "is not HOST:PORT"),
        ("trusted_proxies", "proxy.example.com", "IPv4 or IPv6 network"),
        ("public_host", "https://telemetry.example.com", "is not HOST[:PORT]"),
        ("bridge_keys", '{"A": "hunter2"', "truncated"),
        ("bridge_keys", '{"A": ["hunter2"]}', "Expected `str`"),
        ("bridge_keys", '{"A": "hunter2\udce9"}', "not valid UTF-8"),
        ("token", "hunter2\nmore", "characters that no token has"),
        ("tls_cert", "cert.pem", "needs tls_key too"),
        ("tls_ca", "/nonexistent.pem", "No such file or directory"),
        ("tls_ca", str(DOCS / "settings.md"), "is not a PEM file"),
    ],
)
def test_a_bad_value_is_refused_by_name_without_its_secret(name, text, cause):
    with pytest.raises(SettingsError) as refused:
        from_variable(name, text)
    assert name in str(refused.value).lower()
    assert cause in str(refused.value)
    assert "hunter2" not in str(refused.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_as_any_editor_saves_it(tmp_path, encoding):
    (file := tmp_path / "a.toml").write_text('workers = 2\r\n[bridge_keys]\r\nA = "é"', encoding)
    settings = load_settings(config=str(file), environ={})
    assert (settings.workers, settings.bridge_keys) == (2, {"A": "é"})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("worker = 2", "worker in .*: there is no such setting"),
        ("beacon_retention_days = 366", "beacon_retention_days in .*<= 365"),
        ("token = hunter2", "is not TOML: .*line 1"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(tmp_path, text, cause):
    (file := tmp_path / "a.toml").write_text(text)
    with pytest.raises(SettingsError, match=cause):
        load_settings(config=str(file), environ={})


@pytest.mark.parametrize("command", ["serve", "core", "facade"])
def test_every_setting_is_a_flag(command):
    flags = set(re.findall(r"^  --([a-z-]+)", tallygate(command, "--help").stdout, re.MULTILINE))
    assert flags == {"config", *(name.replace("_", "-") for name in NAMES)}


def test_the_manual_names_every_setting_with_its_default(monkeypatch):
    monkeypatch.delenv("XDG_DATA_HOME", raising=False)
    page = (DOCS / "settings.md").read_text()
    rows = dict(re.findall(r"^\| `([a-z_]+)` \| `?(.*?)`? ?\|", page, re.MULTILINE))
    assert set(rows) == set(NAMES)
    documented = {f"TALLYGATE_{name.upper()}": text for name, text in rows.items()}
    assert msgspec.structs.replace(load_settings(environ=documented), given=()) == Settings()
    defaults = msgspec.structs.asdict(Settings())
    assert {name for name, text in rows.items() if not text} == {
        name for name, default in defaults.items() if default in ("", {}, [])
    }


@pytest.mark.parametrize("page", ["settings.md", "operating.md"])
def test_the_manuals_example_files_hold_only_real_settings(page):
    examples = code_blocks(DOCS / page, "toml")
    assert examples
    for example in examples:
        msgspec.convert(document := tomllib.loads(example), Settings)
        assert set(document) <= set(NAMES)
