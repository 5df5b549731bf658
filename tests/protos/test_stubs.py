"""The manual's commands make stubs, and examples/grpc sends an event with them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.apps import App
from tests.harness.manual import DOCS, ROOT, code_blocks
from tests.harness.programs import program

pytestmark = pytest.mark.slow

DEBIANS_GO_LIBRARIES = "/usr/share/gocode"


@pytest.fixture
def send(start_gateway, tmp_path):
    """In an empty project, runs the manual's block that holds `marker`, and then the example."""
    app = App(gateway := start_gateway())
    project = shutil.copytree(ROOT / "examples/grpc", tmp_path / "src/example")

    def run(language, marker, example, *, before="", **variables):
        (block,) = (each for each in code_blocks(DOCS / "grpc.md", "sh") if marker in each)
        script = f"{before}\n{block}\n{example} {gateway.settings['grpc']} {app.key}"
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        env = os.environ | {"CLONE": str(ROOT), "PATH": path} | variables
        done = subprocess.run(
            ["bash", "-ec", script], cwd=project, env=env, capture_output=True, text=True
        )
        assert done.stdout.endswith("OUTCOME_STORED\n"), done.stdout + done.stderr
        assert [event["props"] for event in app.events()] == [{"language": language}]

    return run


def test_go(send, tmp_path):
    for name in ("go", "protoc-gen-go", "protoc-gen-go-grpc"):
        program(name)
    libraries = f"{tmp_path}:{DEBIANS_GO_LIBRARIES}"
    send("go", "buf.gen.yaml", "go run .", GO111MODULE="off", GOPATH=libraries)


def test_node(send):
    program("npm")
    quick = {"npm_config_audit": "false", "npm_config_prefer_offline": "true"}
    send("node", "protoc-gen-es", "node main.mjs", before="npm init --yes", **quick)


def test_python_with_an_older_protobuf_and_no_server_package(send):
    before = """python -m venv --without-pip env && . env/bin/activate
        pip install --no-compile grpcio-tools==1.71.2 'protobuf<6'"""
    send("python", "grpc_tools", "python main.py", before=before, PIP_PYTHON="env/bin/python")
