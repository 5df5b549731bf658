"""What the pages say before records come, and how they tell clients to connect."""

import html
import re
import subprocess
import sys

import pytest
from aiohttp.test_utils import make_mocked_request

from tallygate_server.dashboard.app import make_app
from tallygate_server.dashboard.views.connect import ingest_address
from tallygate_server.settings import Settings
from tests.apps.test_sdks import PROGRAMS, installed, run
from tests.dashboard.visiting import navigation_of, text_of
from tests.harness import bodies, databases
from tests.harness.apps import App
from tests.harness.locks import locked
from tests.harness.processes import environment, eventually
from tests.harness.programs import program

ALWAYS = ["Explore", "Live", "Ingest health", "Connect"]


def lines_to_paste(page):
    blocks = re.findall(r"<pre>(.*?)</pre>", page.body.decode(), re.DOTALL)
    return dict(zip(("curl", "python", "node", "otel"), map(html.unescape, blocks), strict=False))


def test_a_new_app_is_shown_lines_that_work_as_they_are_pasted(start_gateway, tmp_path):
    gateway = start_gateway()
    assert "tallygate app create" in text_of(gateway.get_admin("/"))
    app = App(gateway, "frob")
    assert gateway.get_admin("/").headers["Location"] == "./?app=frob"
    page = gateway.get_admin("/?app=frob")
    assert navigation_of(page) == ["Overview", *ALWAYS]
    lines = lines_to_paste(page)
    assert lines == lines_to_paste(gateway.get_admin("/connect?app=frob"))

    env = environment() | {"no_proxy": "*", "HOME": str(tmp_path), "DO_NOT_TRACK": ""}
    program("curl")
    subprocess.run(["sh", "-ec", lines["curl"]], env=env, check=True, capture_output=True)

    def runs_and_arrives():  # a run waits only briefly, and leaves the rest to the next
        subprocess.run([sys.executable, "-c", lines["python"]], env=env, check=True)
        return app.events(name="build")

    eventually(runs_and_arrives)
    page = gateway.get_admin("/?app=frob")
    assert "Active installations 2 " in text_of(page)
    assert "Events" in navigation_of(page)


@pytest.mark.slow
def test_the_lines_for_other_sdks_work_as_they_are_pasted(start_gateway, tmp_path):
    gateway = start_gateway()
    app = App(gateway, "frob")
    lines = lines_to_paste(gateway.get_admin("/connect?app=frob"))
    # Without its host, an SDK would call its vendor.
    assert f'{{ host: "{gateway.url}" }}' in lines["node"]
    assert f"OTEL_EXPORTER_OTLP_ENDPOINT={gateway.url}\n" in lines["otel"]

    run(
        "sh",
        "-ec",
        f'{lines["otel"]}\n"$@"',
        "sh",
        sys.executable,
        PROGRAMS / "with_opentelemetry.py",
    )
    assert [event["app_version"] for event in app.events(name="build")] == ["2.4.1"]

    program("npm")
    (tmp_path / "node_modules").symlink_to(installed("node/node_modules"))
    (tmp_path / "hello.mjs").write_text(lines["node"])
    run(program("node"), tmp_path / "hello.mjs")
    assert [event["app_version"] for event in app.events(name="build")] == ["2.4.1", "1.0.0"]


def test_every_page_says_when_records_wait_in_the_spool(start_gateway):
    gateway = start_gateway()
    with locked(databases.url_of(gateway)):
        assert gateway.post("/collect", [bodies.event(), bodies.event()]).status == 200
        for path in ("/", "/live"):
            assert "2 records waiting in the spool" in text_of(gateway.get_admin(path))
    eventually(lambda: "spool" not in text_of(gateway.get_admin("/")))
    assert "Active installations" in text_of(gateway.get_admin("/"))


def test_until_data_comes_the_pages_say_how_to_connect(start_gateway):
    gateway = start_gateway()
    axonflow = f"export AXONFLOW_CHECKPOINT_URL={gateway.url}/v1/ping "
    lowkey = f"export LOWKEY_TELEMETRY_URL={gateway.url} "
    analytics = f"export ANALYTICS_BASE_URL={gateway.url} "
    everyone = [axonflow, lowkey, analytics]

    def shown(path):
        said = text_of(gateway.get_admin(path))
        return [line for line in everyone if line in said]

    expected = {
        "/": everyone,
        "/adoption": [axonflow],
        "/installs": [lowkey],
        "/usage": [analytics],
        "/errors": [analytics],
    }
    assert {path: shown(path) for path in expected} == expected
    assert navigation_of(gateway.get_admin("/")) == ["Overview", *ALWAYS]
    gateway.get("/favicon.ico")
    eventually(lambda: "not_found" in text_of(gateway.get_admin("/health")))
    assert shown("/") == everyone
    gateway.post("/v1/ping", bodies.ping())
    assert [shown(path) for path in ("/", "/installs", "/connect")] == [[], [lowkey], everyone]
    overview = gateway.get_admin("/")
    assert navigation_of(overview) == ["Overview", "Adoption", *ALWAYS]
    assert "Pings by day" in text_of(overview)
    assert "Install" not in text_of(overview)
    gateway.post("/collect", [bodies.event()])
    assert shown("/errors") == []


@pytest.mark.parametrize(
    ("public_host", "address"),
    [("t.example.com", "https://t.example.com"), ("t.lan:8080", "http://t.lan:8080")],
)
def test_the_instructions_name_the_public_host(start_gateway, public_host, address):
    said = text_of(start_gateway(public_host=public_host).get_admin("/connect"))
    assert f"LOWKEY_TELEMETRY_URL={address} " in said
    assert "Only this machine" not in said


@pytest.mark.parametrize(
    ("host", "address"),
    [
        ("box:8081", "http://box:8080"),
        ("[::1]:8081", "http://[::1]:8080"),
        ("[", "http://localhost:8080"),
    ],
)
def test_a_listener_on_every_address_is_named_as_the_visitor_reached_it(host, address):
    app = make_app(Settings(http="0.0.0.0:8080"), cores=None)
    assert ingest_address(make_mocked_request("GET", "/", {"Host": host}, app=app)) == address
