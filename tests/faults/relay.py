"""A TCP relay on loopback, which stands for the network between a core and its database."""

import socket
import threading
from contextlib import suppress


class Relay:
    """A context. A connection that it has silenced stays open, and carries nothing more."""

    def __init__(self, port):
        self.port = port  # where new connections go
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets = [self._listener]
        self._silenced = set()
        self._marker = None
        self._is_cut = False

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        for each in self._sockets:
            _hang_up(each)
            each.close()

    def silence_after(self, marker):
        """Silences the next connection that sends these bytes, once they have passed."""
        self._marker = marker

    def cut(self):
        """Silences every connection, also those that are made before `mend`."""
        self._is_cut = True
        self._silenced.update(self._sockets)

    def mend(self):
        self._is_cut = False

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self._sockets.append(client)
                if not self._is_cut:
                    self._join(client)

    def _join(self, client):
        try:
            server = socket.create_connection(("127.0.0.1", self.port))
        except OSError:
            _hang_up(client)
            return
        self._sockets.append(server)
        for ends in ((client, server), (server, client)):
            ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while (data := source.recv(65536)) and source not in self._silenced:
                if (marker := self._marker) and marker in data:
                    self._marker = None
                    self._silenced.update((source, sink))
                    data = data[: data.index(marker) + len(marker)]
                sink.sendall(data)
        if source not in self._silenced:
            _hang_up(sink)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
