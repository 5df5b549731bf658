"""One HTTP request, over by its deadline whatever the resolver or the server does."""

from __future__ import annotations

import encodings.idna  # noqa: F401 (a fork during a thread's lazy import can hang the child)
import io
import json
import os
import socket
import time
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from http import client
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from tallygate_emit._endpoint import classify_endpoint, is_web_url
from tallygate_emit._process import never_raises, start_thread

_MOST_REPLY_BYTES = 64 * 1024
_HEADERS = {"Content-Type": "application/json", "User-Agent": "tallygate-emit"}


class Reply(NamedTuple):
    status: int = 0  # no answer
    retry_after: str = ""
    body: bytes = b""

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    def document(self) -> dict[str, Any] | None:
        """The JSON object in a successful reply."""
        with suppress(ValueError, RecursionError):
            if self.ok and isinstance(found := json.loads(self.body), dict):
                return found
        return None

    @never_raises(instead=0)
    def retry_after_sec(self, now: float) -> float:
        date = parsedate_tz(self.retry_after)
        return max(0, mktime_tz(date) - now if date else int(self.retry_after))


def chosen_url(variable: str, given: object) -> str | None:
    """The user's variable outranks the caller. If it is unusable, nothing is sent anywhere."""
    url = os.environ.get(variable, "").strip() or given
    return url.strip() if isinstance(url, str) and is_web_url(url) else None


def route(base_url: str, path: str) -> str:
    parts = urlsplit(base_url.strip())
    return parts._replace(path=parts.path.rstrip("/").removesuffix(path) + path).geturl()


def as_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def request(
    url: str, body: str | None, timeout_sec: float, headers: Mapping[str, str] = {}
) -> Reply:
    """A POST, or a GET if there is no body. Call it from a background thread."""
    deadline, replies = time.monotonic() + timeout_sec, [Reply()]

    def exchange() -> None:
        replies.append(_exchange(url, body, {**_HEADERS, **headers}, deadline))

    # No timeout reaches the resolver, so the request gets a thread that can be left behind.
    if thread := start_thread(exchange):
        thread.join(timeout_sec)
    else:
        exchange()
    return replies[-1]


@never_raises(instead=Reply())
def _exchange(url: str, body: str | None, headers: dict[str, str], deadline: float) -> Reply:
    opener = urllib.request.OpenerDirector()  # bare: it follows no redirect and opens no file
    opener.add_handler(_Handler(deadline))
    if classify_endpoint(url) != "localhost":
        # Not the system's settings: on macOS, reading them crashes a forked child.
        opener.add_handler(urllib.request.ProxyHandler(urllib.request.getproxies_environment()))
    wanted = urllib.request.Request(url, None if body is None else body.encode(), headers)
    with opener.open(wanted, timeout=_time_left(deadline)) as response:
        # The status alone settles a POST, however slowly the rest comes.
        content = response.read(_MOST_REPLY_BYTES) if body is None else b""
        return Reply(response.status, response.headers.get("Retry-After", ""), content)


def _time_left(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return left


class _Handler(urllib.request.AbstractHTTPHandler):
    http_request = https_request = urllib.request.AbstractHTTPHandler.do_request_

    def __init__(self, deadline: float) -> None:
        super().__init__()
        self._deadline = deadline

    def http_open(self, wanted: urllib.request.Request) -> client.HTTPResponse:
        def connection(host: str, **options: Any) -> client.HTTPConnection:
            kind = client.HTTPSConnection if wanted.type == "https" else client.HTTPConnection
            made = kind(host, **options)
            made.response_class = self._response  # type: ignore[assignment]
            return made

        return self.do_open(connection, wanted)

    https_open = http_open

    def _response(self, sock: socket.socket, *more: Any, **options: Any) -> client.HTTPResponse:
        response = client.HTTPResponse(sock, *more, **options)
        response.fp = io.BufferedReader(_TimedReader(sock, response.fp, self._deadline))
        return response


class _TimedReader(io.RawIOBase):
    """A socket's own timeout starts again with each byte, so a dripping server would outlast it."""

    def __init__(self, sock: socket.socket, stream: io.BufferedReader, deadline: float) -> None:
        self._socket = sock
        self._stream = stream
        self._deadline = deadline

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int | None:
        self._socket.settimeout(_time_left(self._deadline))
        return self._stream.raw.readinto(buffer)

    def close(self) -> None:
        self._stream.close()
        super().close()
