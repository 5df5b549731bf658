"""The load generators. Each fails unless every request that it sent was acknowledged."""

import asyncio
import json
import random
import secrets
import subprocess
import tempfile
import time
from itertools import cycle
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import grpc
import uvloop

from benchmarks import workload
from benchmarks.workload import FRESH_ID
from tallygate.v1 import ingest_pb2
from tallygate.v1.analytics_pb2 import AnalyticsEvent
from tallygate.v1.outcome_pb2 import OUTCOME_STORED
from tallygate_server.facade.protocols.analytics import event_fields

CONNECTIONS = 64
EVENTS_A_CALL = 500
_DRAIN_SEC = 2


class Run(NamedTuple):
    acknowledged: int
    seconds: float
    p99_ms: float


def flood(url: str, templates: list[str], seconds: int, header: str = "") -> Run:
    """wrk, as fast as the server answers."""
    with tempfile.NamedTemporaryFile("w") as file:
        file.write("\n".join(templates))
        file.flush()
        command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds + _DRAIN_SEC}", "--timeout=60"]
        command += ["-s", str(Path(__file__).with_name("wrk.lua"))]
        command += ["-H", "Content-Type: application/json"]
        command += ["-H", header] if header else []
        command += [url, "--", file.name, str(seconds), str(secrets.randbits(31))]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    totals = json.loads(printed.splitlines()[-1])
    if totals["failed"]:
        raise RuntimeError(f"{totals['failed']} requests to {url} failed")
    return Run(totals["acknowledged"], totals["seconds"], totals["p99_ms"])


def paced(
    url: str,
    templates: list[str],
    per_sec: float,
    seconds: float,
    connections: int = CONNECTIONS,
) -> list[float]:
    """Each request's latency, from when it was due: a stall counts for all that it delays."""
    parts, dice, bodies = urlsplit(url), random.Random(), cycle(templates)
    latencies: list[float] = []

    def next_request() -> bytes:
        first, *others = next(bodies).split(FRESH_ID)
        body = first + "".join(workload.random_uuid(dice) + text for text in others)
        head = f"POST {parts.path} HTTP/1.1\r\nHost: {parts.netloc}\r\nContent-Length: {len(body)}"
        return f"{head}\r\n\r\n{body}".encode()

    async def connection(began: float, turn: int) -> None:
        reader, writer = await asyncio.open_connection(parts.hostname, parts.port)
        while turn / per_sec < seconds:
            request, due = next_request(), began + turn / per_sec
            if (early := due - time.perf_counter()) > 0:
                await asyncio.sleep(early)
                due = time.perf_counter()  # this process's own timer is not the server's fault
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            if not head.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"{url} answered {head.splitlines()[0]!r}")
            await reader.readexactly(int(head.partition(b"Content-Length: ")[2].split()[0]))
            latencies.append(time.perf_counter() - due)
            turn += connections
        writer.close()

    async def every_connection() -> None:
        began = time.perf_counter() + 0.2
        await asyncio.gather(*(connection(began, turn) for turn in range(connections)))

    uvloop.run(every_connection())
    return latencies


def grpc_calls(address: str, events: int) -> float:
    """The seconds taken. Requests are encoded beforehand, to leave the cores to the server."""
    dice, stream = random.Random(), workload.events()
    template = ingest_pb2.IngestAnalyticsEventsRequest(
        events=[AnalyticsEvent(**event_fields(next(stream))) for _ in range(EVENTS_A_CALL)]
    )
    requests = []
    for _ in range(events // EVENTS_A_CALL):
        for event in template.events:
            event.event_id = workload.random_uuid(dice)
        requests.append(template.SerializeToString())
    answers: list[ingest_pb2.IngestAnalyticsEventsResponse] = []

    async def connection() -> None:
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        async with grpc.aio.insecure_channel(address, options) as channel:
            call: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(
                "/tallygate.v1.IngestService/IngestAnalyticsEvents"
            )
            while requests:
                answer = await call(requests.pop(), timeout=60)
                answers.append(ingest_pb2.IngestAnalyticsEventsResponse.FromString(answer))

    async def every_connection() -> float:
        began = time.perf_counter()
        await asyncio.gather(*(connection() for _ in range(CONNECTIONS)))
        return time.perf_counter() - began

    seconds = uvloop.run(every_connection())
    if any(result.outcome != OUTCOME_STORED for answer in answers for result in answer.results):
        raise RuntimeError("an event sent by gRPC was not stored")
    return seconds
