"""The share of a gateway's processor time that scrubbing takes.

No setting turns scrubbing off. So the rules are timed in this process, with the scrubber and with
a stand-in that keeps everything, and the difference is set against a real gateway's time.
"""

import json
import random
import statistics
import string
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from benchmarks import load, servers, workload
from benchmarks.figures import REPEATS, print_table
from benchmarks.workload import FRESH_ID, Document
from tallygate.v1 import ingest_pb2
from tallygate.v1.admin_pb2 import OperatorConfig
from tallygate.v1.analytics_pb2 import AnalyticsEvent
from tallygate_server.core.kinds.analytics import EventRules
from tallygate_server.core.kinds.declaration import Policy, Rules
from tallygate_server.core.kinds.lowkey import BatchRules
from tallygate_server.core.privacy import Changes, Privacy
from tallygate_server.core.rules import fields
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import load_vocabulary
from tallygate_server.facade.protocols.analytics import event_fields
from tallygate_server.facade.protocols.lowkey import to_batch
from tallygate_server.settings import Settings
from tests.harness import bodies

_SIZE = 20
_REQUESTS = 500  # whose values are more than the scrubber's caches hold
_SECONDS = 5


class _KeepingAll(Privacy):
    def text(self, value: str, field: str, changes: Changes, longest: int = 0) -> str:
        return value

    def identifier(self, value: str, field: str, changes: Changes) -> str:
        return fields.identifier(value, field)

    def properties(
        self, members: dict[str, Any], field: str, changes: Changes, *, commands: bool = False
    ) -> dict[str, Any]:
        return members


class _NoScrubbing(Policy):
    privacy = _KeepingAll(str)


def _with(more: Callable[[random.Random], Document]) -> Iterator[list[Document]]:
    dice, stream = random.Random(1), workload.events()
    while True:
        events = list(islice(stream, _SIZE))
        for event in events:
            event["properties"] |= more(dice)
        yield events


def _an_id_and_a_time(dice: random.Random) -> Document:
    started = datetime.fromtimestamp(dice.uniform(1.7e9, 1.8e9), UTC)
    call = "".join(dice.choices(string.ascii_letters + string.digits, k=24))
    return {"callId": f"call_{call}", "startedAt": started.isoformat(timespec="milliseconds")}


def _a_sentence(dice: random.Random) -> Document:
    return {"detail": f"retry {dice.randrange(9)} of the request after {dice.randrange(10**6)} ms"}


def _installs() -> Iterator[Document]:
    dice = random.Random(1)
    while True:
        events = [
            bodies.install_event(
                props={
                    "pack": dice.choice(["basic", "agents"]),
                    "region": dice.choice(["us-east-1", "eu-west-1"]),
                    "duration_ms": dice.randrange(10**6),
                }
            )
            for _ in range(_SIZE)
        ]
        events[-1]["props"]["instance_id"] = f"i-0{dice.randbytes(8).hex()}"
        yield bodies.batch(install_id=FRESH_ID, events=events)


def _gateway_us(path: str, templates: list[str]) -> float:
    with servers.tallygate() as gateway:
        processes = [*gateway.process.children("core"), *gateway.process.children("facade")]
        before = sum(sum(each.cpu_times()[:2]) for each in processes)
        flooded = load.flood(gateway.url + path, templates, _SECONDS)
        spent: float = sum(sum(each.cpu_times()[:2]) for each in processes) - before
    return 1e6 * spent / (flooded.acknowledged * _SIZE)


def _request(path: str, template: str, dice: random.Random) -> object:
    first, *others = template.split(FRESH_ID)
    body = json.loads(first + "".join(workload.random_uuid(dice) + text for text in others))
    if path == "/collect":
        events = [AnalyticsEvent(**event_fields(each)) for each in body]
        return ingest_pb2.IngestAnalyticsEventsRequest(events=events)
    return ingest_pb2.IngestInstallEventsRequest(batches=[to_batch(body, "")])


def _judging_sec(rules: Rules, requests: list[object]) -> float:
    receipt, began = Receipt.now(), time.process_time()
    for request in requests:
        list(rules.judge(request, receipt))
    return time.process_time() - began


def _scrubbing_us(path: str, templates: list[str]) -> float:
    dice = random.Random(1)
    requests = [_request(path, template, dice) for template in templates]
    make: Callable[[Policy], Rules] = EventRules if path == "/collect" else BatchRules
    on, off = (
        make(policy(Settings(), load_vocabulary(), OperatorConfig, str))
        for policy in (Policy, _NoScrubbing)
    )
    extra = [_judging_sec(on, requests) - _judging_sec(off, requests) for _ in range(REPEATS)]
    return 1e6 * statistics.median(extra) / (_REQUESTS * _SIZE)


def run() -> None:
    cases: dict[str, tuple[str, Iterator[object]]] = {
        "Analytics, as real clients send": ("/collect", _with(lambda _: {})),
        "With a new id and time in each": ("/collect", _with(_an_id_and_a_time)),
        "With a new sentence in each": ("/collect", _with(_a_sentence)),
        "Install events": ("/v1/ingest", _installs()),
    }
    rows = []
    for name, (path, stream) in cases.items():
        templates = [json.dumps(body) for body in islice(stream, _REQUESTS)]
        own, whole = _scrubbing_us(path, templates), _gateway_us(path, templates)
        rows.append((name, f"{whole:.0f}", f"{own:.1f}", f"{own / whole:.0%}"))
    columns = ("Events", "Gateway, µs", "Scrubbing, µs", "Share")
    print_table("Processor time for an event, at 20 a request", columns, rows)
