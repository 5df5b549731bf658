"""The longest that a small client waits while another sends what is legal but costly."""

import multiprocessing
import time
from collections.abc import Iterator
from functools import partial
from itertools import cycle
from multiprocessing.connection import Connection

from benchmarks import costly, servers
from benchmarks.figures import REPEATS, print_table, spread
from tests.harness import apps, bodies
from tests.harness.gateway import Gateway, request

_PAUSE_SEC = 0.005
_CASES: dict[str, costly.Case] = {"Nothing": lambda _: partial(time.sleep, 1), **costly.CASES}


def _small_client(url: str, line: Connection) -> None:
    """In a process of its own, so that the sender's work is not taken for the server's."""
    requests = cycle(
        [
            ("/v1/install", bodies.beacon),
            ("/collect", lambda: [bodies.event()]),
            ("/v1/events", lambda: {"events": [apps.native_event()]}),
        ]
    )
    headers = {"X-App-Key": costly.APP_KEY}
    while line.recv():
        longest, refused = 0.0, 0
        while not line.poll(_PAUSE_SEC):
            path, body = next(requests)
            started = time.perf_counter()
            refused += request(url, "POST", path, body(), headers).status >= 300
            longest = max(longest, time.perf_counter() - started)
        line.recv()
        line.send((1000 * longest, refused))


def _rows(gateway: Gateway, client: Connection, repeats: int) -> Iterator[list[str]]:
    for name, prepare in _CASES.items():
        waits, refusals, answers = [], 0, set()
        for _ in range(repeats):
            send = prepare(gateway)
            client.send(True)
            time.sleep(0.1)
            answers.add(str(send() or "-"))
            time.sleep(0.1)
            client.send(None)
            longest, refused = client.recv()
            waits.append(longest)
            refusals += refused
        yield [name, ", ".join(sorted(answers)), spread(waits), str(refusals)]


def run(repeats: int = REPEATS) -> None:
    ours, theirs = multiprocessing.Pipe()
    with servers.tallygate() as gateway:
        # A fork, since this program's main module cannot be imported again. gRPC is not yet in use.
        fork = multiprocessing.get_context("fork")
        client = fork.Process(target=_small_client, args=(gateway.url, theirs), daemon=True)
        client.start()
        apps.App(gateway, key=costly.APP_KEY)
        columns = ("One client sends", "It gets", "Another's longest wait, ms", "Others refused")
        print_table("Fairness", columns, _rows(gateway, ours, repeats))
        ours.send(False)
        client.join()
