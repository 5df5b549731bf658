"""Real SDKs against a running gateway. Each calls its vendor unless every host is set."""

import os
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.apps.checks import Counts, private_in_files
from tests.harness.browser import chromium
from tests.harness.processes import eventually
from tests.harness.programs import program

PROGRAMS = Path(__file__).parent / "sdks"
INSTALLED = Path(sys.prefix, "sdks")  # by `make test`


def run(*command, **variables):
    """An SDK hides its failures from its program, and logs them. It must have logged none."""
    own = ("OTEL_", "POSTHOG_")
    env = {name: value for name, value in os.environ.items() if not name.startswith(own)}
    env |= {"no_proxy": "*", **variables}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def installed(folder):
    assert (INSTALLED / folder).is_dir(), "run `make test`, which installs this SDK"
    return str(INSTALLED / folder)


def assert_a_build_and_an_error(app, library, error):
    build, failure = sorted(app.events(), key=lambda event: bool(event["error"]))
    assert (build["name"], build["app_version"]) == ("build", "2.4.1")
    assert (build["props"], failure["props"], failure["error"]) == ({"cached": True}, {}, error)
    assert build["installation_id"] == failure["installation_id"] is not None
    assert build["library"].startswith(library)
    assert private_in_files(app.gateway) == []


def test_the_newest_posthog_for_python(one_app):
    run(sys.executable, PROGRAMS / "with_posthog.py", one_app.gateway.url, one_app.key)
    assert_a_build_and_an_error(one_app, "posthog-python 8.", "ValueError")


def test_posthog_5_for_python(one_app):
    command = (sys.executable, PROGRAMS / "with_posthog.py", one_app.gateway.url, one_app.key)
    run(*command, PYTHONPATH=installed("posthog5"))
    assert_a_build_and_an_error(one_app, "posthog-python 5.", "ValueError")


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
def test_opentelemetry_for_python(one_app, protocol):
    gateway = one_app.gateway
    counts = [Counts(gateway, f"/v1/{signal}") for signal in ("logs", "traces", "metrics")]
    run(
        *(sys.executable, PROGRAMS / "with_opentelemetry.py"),
        OTEL_EXPORTER_OTLP_ENDPOINT=(
            f"http://{gateway.settings['grpc']}" if protocol == "grpc" else gateway.url
        ),
        OTEL_EXPORTER_OTLP_PROTOCOL=protocol,
        OTEL_EXPORTER_OTLP_HEADERS=f"x-app-key={one_app.key}",
        OTEL_EXPORTER_OTLP_COMPRESSION="gzip",
    )
    assert_a_build_and_an_error(one_app, "opentelemetry-python 1.", "ValueError")
    for each in counts:
        each.reach(not_usage=1)


def test_posthog_node(one_app):
    program("npm")
    command = (program("node"), PROGRAMS / "with_posthog.cjs")
    run(*command, one_app.gateway.url, one_app.key, NODE_PATH=installed("node/node_modules"))
    assert_a_build_and_an_error(one_app, "posthog-node 6.", "TypeError")


@pytest.fixture
def other_origin():
    """Serves posthog-js, and a listing of its folder as a page to run it in."""
    program("npm")
    folder = installed("node/node_modules/posthog-js/dist")
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_posthog_js_in_a_page_of_another_origin(one_app, other_origin):
    url, asked, faults = one_app.gateway.url, [], []
    with chromium() as browser:
        tab = browser.new_page()
        tab.on("request", lambda request: asked.append(request.url))
        tab.on("requestfailed", lambda request: faults.append(request.url))
        tab.on("response", lambda r: r.url.startswith(url) and not r.ok and faults.append(r.url))
        tab.goto(f"{other_origin}/?email=ada%40example.test&utm_source=letter&gclid=made-up")
        tab.add_script_tag(url=f"{other_origin}/array.full.js")
        tab.evaluate(
            """([url, key]) => {
                posthog.init(key, {
                    api_host: url, ui_host: url, flags_api_host: url, asset_host: url,
                    opt_out_useragent_filter: true,  // or it takes a headless browser for a bot
                    request_queue_config: {flush_interval_ms: 250},
                });
                posthog.identify("user-42", {email: "ada@example.test"});
                posthog.capture("build", {app_version: "2.4.1", cached: true});
                posthog.captureException(new RangeError("cannot read /home/ada/notes.txt"));
            }""",
            [url, one_app.key],
        )
        tab.wait_for_function("posthog.featureFlags.hasLoadedFlags")
        eventually(lambda: tab.wait_for_timeout(50) or len(one_app.events()) == 2)
    assert faults == []
    assert [place for place in asked if not place.startswith((url, other_origin))] == []
    assert_a_build_and_an_error(one_app, "web 1.", "RangeError")
