"""A server that records and misbehaves, a clock that is set by hand, and host programs."""

import json
import os
import subprocess
import sys
import textwrap
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

CLIENT = Path(__file__).parents[1]
# Names another Python for the host programs, such as the oldest that the package supports.
PYTHON = os.environ.get("TALLYGATE_TEST_CLIENT_PYTHON", sys.executable)
# A timeout that no test reaches, however slow the machine.
PATIENT = {"timeout_sec": 60}
HOUR = 3600
DAY = 24 * HOUR


class Clock:
    def __init__(self):
        self.now = float(int(time.time()))

    def __call__(self):
        return self.now


def answer(status, body=b"", **headers):
    content = body if isinstance(body, bytes) else json.dumps(body).encode()

    def respond(handler):
        handler.send_response(status)
        for name, value in (headers | {"Content_Length": len(content)}).items():
            handler.send_header(name.replace("_", "-"), value)
        handler.end_headers()
        handler.wfile.write(content)

    return respond


def hang(handler):
    handler.server.released.wait()


def drip(handler):
    handler.wfile.write(b"HTTP/1.1 200 OK\r\nX-Slow: ")
    while not handler.server.released.wait(0.05):
        handler.wfile.write(b"z")


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        seen = SimpleNamespace(path=self.path, headers=self.headers, body=self.body)
        self.server.requests.append(seen)
        with suppress(OSError):
            self.server.answers.get(self.path, self.server.default)(self)

    do_GET = do_CONNECT = do_POST  # noqa: N815

    def log_message(self, *_):
        pass


class Recorder(ThreadingHTTPServer):
    """Answers 200, unless `answers` has something for the path or `default` is replaced."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.answers, self.default = [], {}, answer(200)
        self.released = threading.Event()

    def paths(self):
        return [request.path for request in self.requests]

    def bodies(self, path):
        return [json.loads(request.body) for request in self.requests if request.path == path]

    def events(self):
        return [event for batch in self.bodies("/collect") for event in batch]

    def app_events(self):
        return [event for body in self.bodies("/v1/events") for event in body["events"]]

    def everything(self):
        return "".join(f"{r.path}{r.headers}{r.body.decode()}" for r in self.requests)


def start_host(source, url, *options):
    """Runs a program that has the emitters imported, and the server's address in `url`."""
    opening = f"import os, sys, time\nfrom tallygate_emit import *\nurl = {url!r}\n"
    return subprocess.Popen(
        [PYTHON, "-X", "dev", *options, "-c", opening + textwrap.dedent(source)],
        env=os.environ | {"PYTHONPATH": str(CLIENT / "src")},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def ending(host, seconds=60):
    """Its exit status, and all that it printed."""
    with host:
        try:
            printed, _ = host.communicate(timeout=seconds)
        finally:
            host.kill()
    return host.returncode, printed


def run_host(source, url, *options):
    assert ending(start_host(source, url, *options)) == (0, "")


def saved_events(folder):
    files = sorted(folder.glob("queue*.jsonl"))
    return [json.loads(line) for file in files for line in file.read_text().splitlines()]


def queued_app_events(folder):
    return [json.loads(file.read_text()) for file in sorted(folder.glob("**/queue/*.json"))]


def numbers(events):
    return [(event.get("properties") or event["props"])["n"] for event in events]
