"""How long `/collect` takes to answer: alone, and at half of its peak load."""

import statistics

from benchmarks import load, servers, throughput, workload
from benchmarks.figures import REPEATS, percentile_ms, print_table
from tests.harness import databases

_LONE_PER_SEC = 50


def _timed(url: str, size: int, per_sec: float, connections: int) -> list[list[float]]:
    templates = workload.batches(size)
    return [
        load.paced(f"{url}/collect", templates, per_sec, throughput.SECONDS, connections)
        for _ in range(REPEATS)
    ]


def _gateway(size: int, per_sec: float, connections: int) -> list[list[float]]:
    with servers.tallygate() as gateway:
        runs = _timed(gateway.url, size, per_sec, connections)
        acknowledged = size * sum(map(len, runs))
        servers.require_stored(databases.url_of(gateway), "analytics_events", acknowledged)
    return runs


def _row(name: str, runs: list[list[float]]) -> list[str]:
    medians = (statistics.median(percentile_ms(run, rank) for run in runs) for rank in (50, 99))
    return [name, *(f"{ms:.1f}" for ms in medians)]


def run() -> None:
    with servers.baseline() as server:
        rows = [_row("Baseline, a lone request", _timed(server.url, 1, _LONE_PER_SEC, 1))]
    rows.append(_row("Tallygate, a lone request", _gateway(1, _LONE_PER_SEC, 1)))
    for size in (1, 20):
        half = throughput.collect(size) / 2
        name = f"Tallygate at half of peak, {size} a request: {half:,.0f} events a second"
        rows.append(_row(name, _gateway(size, half / size, load.CONNECTIONS)))
    print_table("Latency", ("Load", "p50, ms", "p99, ms"), rows)
