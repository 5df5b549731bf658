import json
import subprocess
import sys

import pytest

from client.tests.support import CLIENT, PYTHON, run_host

INSPECT = """
import importlib.metadata, importlib.resources, json, tallygate_emit
print(json.dumps({
    "installed": [each.metadata["Name"] for each in importlib.metadata.distributions()],
    "requires": importlib.metadata.requires("tallygate-emit"),
    "typed": importlib.resources.files(tallygate_emit).joinpath("py.typed").is_file(),
    "answer": tallygate_emit.classify_endpoint("http://10.0.0.1"),
}))
"""


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_wheel_installs_and_imports_in_an_empty_environment(tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, CLIENT)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    run(PYTHON, "-m", "venv", "--without-pip", tmp_path / "empty")
    python = tmp_path / "empty/bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-index", wheel)
    assert json.loads(run(python, "-I", "-c", INSPECT)) == {
        "installed": ["tallygate-emit"],
        "requires": None,
        "typed": True,
        "answer": "private_network",
    }


def test_it_needs_neither_fcntl_nor_fork_on_windows(recorder):
    """With a stand-in for msvcrt: this shows which calls are made, not how Windows answers."""
    source = """
        import types
        for name in [name for name in sys.modules if name.startswith("tallygate_emit")]:
            del sys.modules[name]
        locked = []
        msvcrt = types.SimpleNamespace(LK_NBLCK=2, locking=lambda *call: locked.append(call[1:]))
        sys.modules.update(fcntl=None, msvcrt=msvcrt)
        sys.platform, os.environ["LOCALAPPDATA"] = "win32", os.environ["HOME"]
        del os.fork, os.register_at_fork

        from tallygate_emit import Heartbeat
        heartbeat = Heartbeat("sdk", "python", "1", url=url, timeout_sec=60)
        heartbeat.beat()
        assert heartbeat.flush() and locked == [(2, 1)]
    """
    run_host(source, recorder.url)
    assert recorder.paths() == ["/v1/ping"]
