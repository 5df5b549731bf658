"""Runs the `tallygate` command as an operator would."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryFile

import psutil

COMMAND = (sys.executable, "-m", "tallygate_server")
# Far from UTC and not on the hour, so that any use of local time shows.
TIME_ZONE = "Pacific/Chatham"

# Set by conftest.py. Without it, as in the benchmarks, each process is a new interpreter.
fork_server = None


def environment(**settings):
    """This process's environment, with these as its only Tallygate settings."""
    # Importing the command line sets GRPC_VERBOSITY, and a child must set that for itself.
    left_out = ("TALLYGATE_", "GRPC_VERBOSITY")
    inherited = {key: text for key, text in os.environ.items() if not key.startswith(left_out)}
    own = {f"TALLYGATE_{name.upper()}": str(value) for name, value in settings.items()}
    return inherited | own | {"TZ": TIME_ZONE}


def _start(command, arguments, settings, **options):
    env, whole = environment(**settings), [*map(str, (*command, *arguments))]
    if fork_server and whole[:2] == [sys.executable, "-m"] and fork_server.can_give(env):
        return fork_server.start(whole, env=env, **options)
    return subprocess.Popen(whole, env=env, stdin=subprocess.DEVNULL, **options)


def tallygate(*arguments, check=True, command=COMMAND, cwd=None, **settings):
    """Run a command to its end."""
    with TemporaryFile("w+", encoding="utf-8") as out, TemporaryFile("w+", encoding="utf-8") as err:
        process = _start(command, arguments, settings, cwd=cwd, stdout=out, stderr=err)
        try:
            status = process.wait(120)
        finally:
            process.kill()
        out.seek(0)
        err.seek(0)
        done = subprocess.CompletedProcess(process.args, status, out.read(), err.read())
    assert not check or done.returncode == 0, done.stderr
    return done


def beyond_info(log):
    """The lines of a log, without the routine ones of level `info`."""
    return [line for line in log.splitlines() if '"level": "info"' not in line]


def eventually(probe, seconds=30):
    """The first true value of `probe()`."""
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < deadline, f"{probe} stayed false for {seconds} s"
        time.sleep(0.02)
    return found


class Process:
    """A command that serves. `places` holds what its banner names, such as HTTP and gRPC."""

    def __init__(self, folder: Path, *arguments, command=COMMAND, **settings):
        folder.mkdir(parents=True, exist_ok=True)
        self._banner, self._log = folder / "stdout", folder / "stderr"
        with self._banner.open("wb") as stdout, self._log.open("ab") as stderr:
            self.popen = _start(
                command, arguments, settings, cwd=folder, stdout=stdout, stderr=stderr
            )
        try:
            self.places = eventually(self._read_banner, 300)
        except BaseException:
            self.stop()
            raise

    def log(self):
        return self._log.read_text()

    def children(self, role):
        """The cores or the facades that a supervisor runs now."""
        children = psutil.Process(self.popen.pid).children()
        return [child for child in children if _has_role(child, role)]

    def stop(self):
        self.popen.terminate()
        try:
            return self.popen.wait(60)
        finally:
            self.popen.kill()

    def _read_banner(self):
        assert self.popen.poll() is None, self.log()
        return dict(re.findall(r"^  (\w+) +(.+)\n", self._banner.read_text(), re.MULTILINE))


def _has_role(child, role):
    try:
        return role in (child.name(), child.cmdline()[-1])
    except (psutil.Error, IndexError):
        return False
