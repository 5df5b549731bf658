"""Bare sockets, for what no HTTP client would do."""

import http.client
import math
import socket
import threading
import time
from contextlib import suppress

from tallygate_server.settings import split_address
from tests.harness.gateway import Reply


def connect(address):
    return socket.create_connection(split_address(address), timeout=60)


def is_listening(address):
    try:
        connect(address).close()
    except ConnectionError:
        return False
    return True


def head(path, length, *more_lines):
    lines = (f"POST {path} HTTP/1.1", "Host: gateway", f"Content-Length: {length}", *more_lines)
    return "\r\n".join((*lines, "", "")).encode()


def read_reply(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return Reply(response.status, response.headers, response.read())


def wait_until_closed(connection):
    with suppress(ConnectionError):
        while connection.recv(65536):
            pass


class Relay:
    """Passes connections on to `target`, and drops them while that is None."""

    def __init__(self, target, bytes_per_sec=math.inf):
        self._bytes_per_sec = bytes_per_sec
        self.target = target
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        _hang_up(self._listener)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if not (target := self.target):
                    near.close()
                    continue
                far = connect(target)
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(
                        target=_pump, args=(*ends, self._bytes_per_sec), daemon=True
                    ).start()


def _pump(source, sink, bytes_per_sec):
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
            time.sleep(len(data) / bytes_per_sec)
    _hang_up(sink)


def _hang_up(end):
    with end, suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
