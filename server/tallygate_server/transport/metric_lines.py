"""Carries each facade's metrics to the process that serves `/metrics`, with no file and no port.

A line is a pair of datagram sockets, which the supervisor keeps open across restarts. A question
is one end of a fresh connection, sent down the line, and the answer is all that comes out of its
other end. So a process that dies halfway leaves nothing behind to confuse the next one.
"""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import msgspec
import prometheus_client

from tallygate_server.transport.request_ids import new_request_id

_PATIENCE_SEC = 1


class Snapshot(NamedTuple):
    process_id: str  # random, because the system uses its own again
    text: str


@contextmanager
def answering(line: socket.socket) -> Iterator[None]:
    loop, process_id = asyncio.get_running_loop(), new_request_id()
    replies: set[asyncio.Task[None]] = set()

    async def reply(asker: socket.socket) -> None:
        snapshot = Snapshot(process_id, prometheus_client.generate_latest().decode())
        with asker, suppress(OSError):  # the asker may have given up
            asker.setblocking(False)
            await loop.sock_sendall(asker, msgspec.json.encode(snapshot))

    def take_question() -> None:
        with suppress(BlockingIOError):
            for number in socket.recv_fds(line, 1, 1)[1]:
                replies.add(task := loop.create_task(reply(socket.socket(fileno=number))))
                task.add_done_callback(replies.discard)

    line.setblocking(False)
    loop.add_reader(line, take_question)
    try:
        yield
    finally:
        loop.remove_reader(line)


async def ask(line: socket.socket) -> Snapshot | None:
    """None if the facade does not answer in time."""
    loop, answer = asyncio.get_running_loop(), b""
    ours, theirs = socket.socketpair()
    with ours, theirs, suppress(OSError, msgspec.DecodeError):
        line.setblocking(False)
        socket.send_fds(line, [b"?"], [theirs.fileno()])
        theirs.close()
        ours.setblocking(False)
        async with asyncio.timeout(_PATIENCE_SEC):
            while piece := await loop.sock_recv(ours, 65536):
                answer += piece
        return msgspec.json.decode(answer, type=Snapshot)
    return None
