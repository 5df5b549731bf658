"""The examples of docs/apps.md run as they are written."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.harness.manual import DOCS, code_blocks
from tests.harness.processes import environment
from tests.harness.programs import program

PAGE = DOCS / "apps.md"


def first_example(language, gateway):
    return code_blocks(PAGE, language)[0].replace("http://127.0.0.1:8080", gateway.url)


def test_the_first_commands_make_an_app_and_show_its_event(one_app):
    program("curl")
    env = environment(**one_app.gateway.settings) | {"no_proxy": "*"}
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    shown = subprocess.check_output(["sh", "-ec", first_example("sh", one_app.gateway)], env=env)
    assert json.loads(shown.splitlines()[-1]).items() >= {"app": "frob", "name": "build"}.items()


def test_the_json_is_stored(one_app):
    body = first_example("json", one_app.gateway).encode()
    answer = one_app.gateway.post("/v1/events", body, one_app.headers).json()
    assert answer == {"stored": 2, "duplicate": 0, "rejected": []}


def test_the_lines_for_posthog_send_an_event(one_app):
    lines = first_example("python", one_app.gateway).replace("THE_KEY", one_app.key)
    assert one_app.gateway.url in lines
    subprocess.run([sys.executable, "-c", lines], env=os.environ | {"no_proxy": "*"}, check=True)
    assert [row["props"] for row in one_app.events()] == [{"cached": True}]
