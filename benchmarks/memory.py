"""The resident memory of all of `serve`, with shared pages counted in every process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from benchmarks import load, servers, workload
from benchmarks.figures import print_table
from tests.harness import databases
from tests.harness.gateway import Gateway

_SOAK_MINUTES = 10


@contextmanager
def sampled(gateway: Gateway) -> Iterator[list[float]]:
    """Megabytes, twice a second, while the block runs."""
    supervisor = psutil.Process(gateway.process.popen.pid)
    processes = [supervisor, *supervisor.children()]
    samples: list[float] = []
    done = threading.Event()

    def sample() -> None:
        while not done.wait(0.5):
            samples.append(sum(process.memory_info().rss for process in processes) / 1e6)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield samples
    finally:
        done.set()
        sampler.join()


def peaks(samples: list[float]) -> str:
    """The most in each fifth of the run: flat memory gives five like figures."""
    fifths = (samples[n * len(samples) // 5 : (n + 1) * len(samples) // 5] for n in range(5))
    return ", ".join(f"{max(fifth):.0f}" for fifth in fifths if fifth)


def run() -> None:
    with servers.tallygate() as gateway:
        with sampled(gateway) as samples:
            soak = load.flood(f"{gateway.url}/collect", workload.batches(20), 60 * _SOAK_MINUTES)
        events = 20 * soak.acknowledged
        servers.require_stored(databases.url_of(gateway), "analytics_events", events)
    rows = [(f"{_SOAK_MINUTES} minutes at peak, 20 a request: {events:,} events", peaks(samples))]
    with servers.tallygate() as gateway, sampled(gateway) as samples:
        load.grpc_calls(gateway.settings["grpc"], 300_000)
    rows.append(("gRPC at peak, 500 a call", peaks(samples)))
    print_table("Memory", ("Load", "Peak MB in each fifth of the run"), rows)
