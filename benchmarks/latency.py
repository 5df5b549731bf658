"""How long `/collect` takes to answer: alone, and at half of its peak load."""

import statistics

from benchmarks import load, servers, throughput, workload
from benchmarks.figures import REPEATS, percentile_ms, print_table
from tests.harness import databases

_LONE_PER_SEC = 50
_EVENTS = "analytics_events"

Runs = list[list[float]]


def _lone() -> tuple[Runs, Runs]:
    """The baseline's and Tallygate's, in turns, so that drift hits both alike."""
    templates = workload.batches(1)

    def timed(url: str) -> list[float]:
        return load.paced(f"{url}/collect", templates, _LONE_PER_SEC, throughput.SECONDS, 1)

    with servers.baseline() as baseline, servers.tallygate() as gateway:
        rounds = [(timed(baseline.url), timed(gateway.url)) for _ in range(REPEATS)]
        theirs, ours = map(list, zip(*rounds, strict=True))
        servers.require_stored(databases.url_of(gateway), _EVENTS, sum(map(len, ours)))
    return theirs, ours


def _paced(size: int, events_per_sec: float) -> Runs:
    templates = workload.batches(size)
    with servers.tallygate() as gateway:
        url, per_sec = f"{gateway.url}/collect", events_per_sec / size
        runs = [load.paced(url, templates, per_sec, throughput.SECONDS) for _ in range(REPEATS)]
        servers.require_stored(databases.url_of(gateway), _EVENTS, size * sum(map(len, runs)))
    return runs


def _row(name: str, runs: Runs) -> list[str]:
    medians = (statistics.median(percentile_ms(run, rank) for run in runs) for rank in (50, 99))
    return [name, *(f"{ms:.1f}" for ms in medians)]


def run() -> None:
    theirs, ours = _lone()
    rows = [_row("Baseline, a lone request", theirs), _row("Tallygate, a lone request", ours)]
    for size in (1, 20):
        half = statistics.median(throughput.collect(size) for _ in range(REPEATS)) / 2
        name = f"Tallygate at half of peak, {size} a request: {half:,.0f} events a second"
        rows.append(_row(name, _paced(size, half)))
    print_table("Latency", ("Load", "p50, ms", "p99, ms"), rows)
