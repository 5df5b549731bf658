"""Starts `tallygate` processes as forks of fork_server.py, in place of new interpreters."""

import json
import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

# An interpreter, or a library that the server has imported, reads these only as it starts.
_READ_AT_START = ("PYTHON", "LD_", "LC_", "LANG", "GRPC_", "MALLOC_", "SSL_")


def _read_at_start(env):
    return {name: text for name, text in env.items() if name.startswith(_READ_AT_START)}


class ForkServer:
    def __init__(self, env):
        self._env = env
        self._requests = self._server = None

    def can_give(self, env):
        return _read_at_start(env) == _read_at_start(self._env)

    def start(self, command, *, env, cwd, stdout, stderr):
        if self._server is None:
            self._requests, theirs = socket.socketpair()
            with theirs:
                program = [sys.executable, "-P", Path(__file__).with_name("fork_server.py")]
                self._server = subprocess.Popen(program, stdin=theirs.fileno(), env=self._env)
        line, theirs = socket.socketpair()
        with theirs:
            socket.send_fds(self._requests, [b"."], [f.fileno() for f in (theirs, stdout, stderr)])
        orders = {"command": command, "env": env, "cwd": str(cwd or Path.cwd())}
        line.sendall(json.dumps(orders).encode() + b"\n")
        return Forked(command, line)

    def close(self):
        if self._server:
            self._requests.close()
            self._server.wait()


class Forked:
    """What tests use of a `subprocess.Popen`, for a process that is not a child of this one."""

    def __init__(self, command, line):
        self.args, self._line = command, line
        self.pid = self._read_number()
        self.returncode = None

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            ending = select.poll()
            ending.register(self._line, select.POLLIN)
            if not ending.poll(None if timeout is None else timeout * 1000):
                raise subprocess.TimeoutExpired(self.args, timeout)
            self.returncode = self._read_number()
            self._line.close()
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def _read_number(self):
        number = self._line.recv(4, socket.MSG_WAITALL)
        assert number, "the fork server has gone"
        return int.from_bytes(number, signed=True)
