"""The longest that a small client waits while another sends what is legal but costly."""

import gzip
import json
import multiprocessing
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from multiprocessing.connection import Connection

import grpc

from benchmarks import servers
from benchmarks.figures import REPEATS, print_table, spread
from tallygate.v1 import ingest_pb2
from tests.harness import bodies
from tests.harness.gateway import Gateway, request

_BODY_BYTES = 4 * 2**20 - 2000
_CALL_BYTES = 30 * 2**20
_PAUSE_SEC = 0.005

# Prepares outside the measurement, and returns what sends. That returns the answer in a word.
Case = Callable[[Gateway], Callable[[], object]]


def _small_client(url: str, line: Connection) -> None:
    """In a process of its own, so that the sender's work is not taken for the server's."""
    requests = cycle(
        [("/v1/install", bodies.beacon), ("/collect", lambda: [bodies.event()])],
    )
    while line.recv():
        longest, refused = 0.0, 0
        while not line.poll(_PAUSE_SEC):
            path, body = next(requests)
            started = time.perf_counter()
            refused += request(url, "POST", path, body()).status >= 300
            longest = max(longest, time.perf_counter() - started)
        line.recv()
        line.send((1000 * longest, refused))


def _compact(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _post(body: Callable[[], object], path: str = "/collect") -> Case:
    def prepare(gateway: Gateway) -> Callable[[], object]:
        made = body()
        wire = gzip.compress(made if isinstance(made, bytes) else _compact(made), 1)
        return lambda: gateway.post(path, wire, {"Content-Encoding": "gzip"}).status

    return prepare


def _call(message: Callable[[], bytes]) -> Case:
    def prepare(gateway: Gateway) -> Callable[[], object]:
        method = "/tallygate.v1.IngestService/IngestAnalyticsEvents"
        call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = gateway.channel.unary_unary(method)
        wire = message()
        return lambda: call.future(wire, timeout=300).code().name

    return prepare


def _having(**properties: object) -> object:
    return bodies.event(properties=bodies.properties(**properties))


def _nested(count: int) -> list[object]:
    return [json.loads("[" * 28 + "]" * 28)] * count


def _events_call(count: int, extra_json: str) -> bytes:
    call = ingest_pb2.IngestAnalyticsEventsRequest()
    for _ in range(count):
        event = call.events.add(event_id=bodies.new_id(), extra_json=extra_json)
        event.installation_id, event.instance_id = bodies.new_id(), bodies.new_id()
        event.feature_used.module, event.feature_used.loop_stage = "session", "loop_start"
        event.occurred_at.GetCurrentTime()
    return call.SerializeToString()


def _errors_page(gateway: Gateway) -> Callable[[], object]:
    """Each time with one more error, so that the page cannot use what it summed up before."""

    def error() -> object:
        own = bodies.properties(errorCategory="tool_runtime_error", code="EPIPE")
        return bodies.event(eventName="error_occurred", appVersion=bodies.new_id(), properties=own)

    gateway.post("/collect", [error()])
    while gateway.report("errors", by=["total"])[0]["events"] < 50_000:
        gateway.post("/collect", [error() for _ in range(5000)])
    gateway.post("/collect", [error()])
    return lambda: gateway.get_admin("/errors").status


_CASES: dict[str, Case] = {
    "Nothing": lambda _: partial(time.sleep, 1),
    "5,000 ordinary events": _post(lambda: [bodies.event() for _ in range(5000)]),
    "A 4 MiB `appVersion`": _post(lambda: [bodies.event(appVersion="/a" * (_BODY_BYTES // 2))]),
    "4 MiB of arrays nested 28 deep, in 260 events": _post(
        lambda: [_having(list=_nested(270)) for _ in range(260)]
    ),
    "The same, just within the limit on values": _post(
        lambda: [_having(list=_nested(270)) for _ in range(63)]
    ),
    "An object of 350,000 keys": _post(lambda: [{f"k{n}": 0 for n in range(350_000)}]),
    "4 MiB of broken escapes": _post(lambda: b'["' + rb"\ud800" * (_BODY_BYTES // 6) + b'"]'),
    "A Lowkey event with 256 KiB of nested arrays": _post(
        lambda: bodies.batch(events=[bodies.install_event(props={"list": _nested(4500)})]),
        "/v1/ingest",
    ),
    "gRPC: 10,000 events, 30 MiB": _call(
        lambda: _events_call(10_000, json.dumps({"tags": ["word " * 20] * 28}))
    ),
    "gRPC: one event with 30 MiB of JSON": _call(
        lambda: _events_call(1, json.dumps({"tags": ["x" * 60] * (_CALL_BYTES // 64)}))
    ),
    "gRPC: 30 MiB of empty events": _call(lambda: b"\x0a\x00" * (_CALL_BYTES // 2)),
    "`/errors`, over 50,000 errors with a version each": _errors_page,
}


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
        columns = ("One client sends", "It gets", "Another's longest wait, ms", "Others refused")
        print_table("Fairness", columns, _rows(gateway, ours, repeats))
        ours.send(False)
        client.join()
