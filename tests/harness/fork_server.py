"""An interpreter that imports the libraries once, and forks whenever a test runs `tallygate`.

Importing is most of what a command costs. Tallygate's modules that have metrics or other state are
left to each fork, so a fork holds only those of its role. forking.py starts this program, with a
socket as its standard input.
"""

import gc
import importlib
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from pathlib import Path

# None of these may start a thread, or read a variable that differs between processes.
# prometheus_client does the latter, so only what it imports is here.
LIBRARIES = """
    aiohttp.web alembic.command alembic.config click google.rpc.status_pb2 grpc
    grpc_health.v1.health grpc_reflection.v1alpha.reflection grpc_status.rpc_status http.server
    jinja2 msgspec psycopg rich.progress rich.table sqlalchemy.dialects.postgresql
    sqlalchemy.dialects.sqlite sqlite3 statistics tomllib uvloop wsgiref.simple_server
    tallygate_server.core.kinds tallygate_server.dashboard.pages
    tallygate_server.formats.otlp.events tallygate_server.store.history.answering
"""


class Fork(subprocess.Popen):
    """Takes `python -m module ...` and runs the module in a fork of this interpreter."""

    def __init__(self, command, *, env=None, pass_fds=(), **options):
        def run_in_place_of_exec():
            # Popen returns once the child has closed a pipe that is among these.
            for number in set(map(int, os.listdir("/proc/self/fd"))) - {0, 1, 2, *pass_fds}:  # noqa: PTH208
                with suppress(OSError):
                    os.close(number)
            _start_afresh(dict(os.environ if env is None else env))
            os._exit(_run_module(*command[command.index("-m") + 1 :]))

        preexec_fn = (
            run_in_place_of_exec if command[0] == sys.executable and "-m" in command else None
        )
        super().__init__(command, env=env, pass_fds=pass_fds, preexec_fn=preexec_fn, **options)


def _start_afresh(env):
    os.environ.clear()
    os.environ.update(env)
    time.tzset()
    tempfile.tempdir = None
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # Popen has just undone these two
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    gc.enable()


def _run_module(module, *arguments):
    """Returns the exit status."""
    sys.argv = [module, *arguments]
    if module.endswith(".child"):
        # A fork keeps its parent's command line, so its role goes in its name.
        Path("/proc/self/comm").write_text(arguments[-1])
    elif arguments[:1] in (("serve",), ("facade",)):
        subprocess.Popen = Fork  # a supervisor has no threads, so its children can be forks too
    try:
        runpy.run_module(module, run_name="__main__", alter_sys=True)
        return 0
    except SystemExit as ending:
        if isinstance(ending.code, str):
            print(ending.code, file=sys.stderr)
            return 1
        return ending.code or 0
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()


def _look_after(line, stdout, stderr):
    """Starts the process that the line asks for, and answers with its id and later its status."""
    orders = json.loads(line.makefile().readline())
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    process = Fork(**orders, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    line.sendall(process.pid.to_bytes(4, signed=True))
    line.sendall(process.wait().to_bytes(4, signed=True))


def main():
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # as the command does before it imports gRPC
    for library in LIBRARIES.split():
        importlib.import_module(library)
    importlib.import_module("tallygate_server.core.privacy.scrubbing.rulebook").rulebook()
    assert "prometheus_client" not in sys.modules
    gc.freeze()  # or each fork's collector would copy every page
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    requests = socket.socket(fileno=os.dup(0))
    while files := socket.recv_fds(requests, 1, 3)[1]:
        if os.fork() == 0:
            try:
                _look_after(socket.socket(fileno=files[0]), *files[1:])
            finally:
                os._exit(0)
        for number in files:
            os.close(number)


if __name__ == "__main__":
    main()
