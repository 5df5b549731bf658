"""`tallygate demo`."""

import re
import signal
import socket
import subprocess
from types import SimpleNamespace

import pytest

from tests.dashboard.visiting import every_page, sign_in, text_of, visit
from tests.harness.processes import COMMAND, Process, environment, eventually, tallygate


@pytest.mark.slow
def test_the_demo_fills_every_page_with_marked_data_and_leaves_no_trace(tmp_path, monkeypatch):
    scratch, real = tmp_path / "scratch", tmp_path / "real"
    for folder in (scratch, real):
        folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setenv("XDG_DATA_HOME", str(real))
    settings = {"data_dir": real, "database_url": f"sqlite:///{real}/real.db", "migrate": True}
    process = Process(tmp_path, "demo", **settings)
    try:
        admin_url, _, code = process.places["Dashboard"].partition("/login?code=")
        demo = SimpleNamespace(admin_url=admin_url)
        visitor = sign_in(demo, code)
        for path in (*every_page("frob", "build"), "/?app=inkwell", "/login", "/nope"):
            said = text_of(visit(demo, path, visitor))
            assert "All of this data is made up" in said, path
            assert "Nothing in these days" not in said, path
            assert "No data" not in said, path
        weeks = visit(demo, "/api/reports/adoption?stream=heartbeat", visitor).json()
        of_apps = (f"releases?app={app}&" for app in ("frob", "inkwell"))
        releases = [
            row
            for report in ("releases?", "install-releases?", *of_apps)
            for row in visit(demo, f"/api/reports/{report}since=90d", visitor).json()
        ]
        pages = ("/", "/releases", "/installs", "/installs?range=365d", "/health?range=365d")
        overview, marked, installs, a_year, counts = (
            text_of(visit(demo, path, visitor)) for path in pages
        )
    finally:
        status = process.stop()
    assert len(weeks) >= 5, "pings are spread over the days"
    assert [row["version"] for row in releases if row["verdict"] == "worse"] == ["1.5.0", "0.5.163"]
    assert "1.5.0 is worse than 1.4.0" in overview.partition("Active installations")[0]
    assert "0.5.163 is worse than 0.5.160" in overview.partition("Active installations")[0]
    assert set(re.findall(r"([0-9.]+) worse", installs)) == {"0.5.163"}
    assert "SyntaxError" in marked.partition("Errors that are new in 1.5.0")[2]
    assert "template_invalid" in marked.partition("Failures that are new in 0.5.163")[2]
    assert "times as often. 1.5.1 is better again." in overview
    assert "Install funnel Only since" in a_year
    assert "Packs Only since" in a_year
    assert "Ingest counts are kept for 90 days" in counts
    assert "365/365" in process.log().splitlines()[0]
    assert (status, list(scratch.iterdir()), list(real.iterdir())) == (0, [], [])


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_demo_stopped_while_it_fills_deletes_its_data(tmp_path, stop):
    env = environment() | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([*COMMAND, "demo"], env=env, stderr=subprocess.PIPE, text=True) as demo:
        try:
            eventually(lambda: list(tmp_path.glob("*/facade.token")), 120)
            demo.send_signal(stop)
            _, log = demo.communicate(timeout=120)
        finally:
            demo.kill()
    assert "Traceback" not in log
    assert list(tmp_path.iterdir()) == []


def test_a_taken_port_is_named_before_the_wait():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = tallygate("demo", "--admin", address, check=False)
    assert done.stderr == f"Error: cannot listen on {address} (--admin): address already in use\n"
