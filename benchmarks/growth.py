"""What changes as the SQLite file grows from 1 million events to 10 million."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from itertools import cycle

from benchmarks import history, load, memory, reports, servers, throughput, workload
from benchmarks.figures import REPEATS, percentile_ms, print_table, spread
from benchmarks.reports import SIZES
from tallygate.v1 import report_pb2
from tests.harness import databases
from tests.harness.gateway import Gateway

_EVENTS = "analytics_events"
_KEPT_DAYS = 45
_WINDOW_SEC = 15

Figures = dict[str, str]


def _export(gateway: Gateway) -> Figures:
    request = report_pb2.ExportRequest(kind=report_pb2.RECORD_KIND_ANALYTICS)
    began = time.perf_counter()
    with memory.sampled(gateway) as samples:
        pages = gateway.reports.Export(request, **gateway.as_admin | {"timeout": 3600})
        records = sum(len(page.records) for page in pages)
    per_sec = records / (time.perf_counter() - began)
    servers.require_stored(databases.url_of(gateway), _EVENTS, records)
    return {
        "Export, records a second": f"{per_sec:,.0f}",
        "Export, peak MB in each fifth": memory.peaks(samples),
    }


def _ingest(gateway: Gateway, size: int) -> float:
    # Counted by key, which also brings that index into the page cache, as steady ingest would.
    before = servers.count_rows(databases.url_of(gateway), f"{_EVENTS} WHERE event_id > ''")
    run = load.flood(f"{gateway.url}/collect", workload.batches(size), throughput.SECONDS)
    servers.require_stored(databases.url_of(gateway), _EVENTS, before + size * run.acknowledged)
    return size * run.acknowledged / run.seconds


def _p99(gateway: Gateway, half_of_peak: float) -> str:
    url, templates = f"{gateway.url}/collect", workload.batches(1)
    at_peak = load.flood(url, templates, _WINDOW_SEC).p99_ms
    at_half = percentile_ms(load.paced(url, templates, half_of_peak, _WINDOW_SEC), 99)
    return f"{at_peak:.0f} / {at_half:.0f}"


def _beside_reports(gateway: Gateway, half_of_peak: float) -> str:
    names = cycle(reports.DEFAULTS)
    with ThreadPoolExecutor(1) as pool:
        measuring = pool.submit(_p99, gateway, half_of_peak)
        while not measuring.done():
            gateway.report(next(names))
    return measuring.result()


def _beside_a_purge(gateway: Gateway, half_of_peak: float) -> tuple[str, str]:
    """A shorter retention makes the core purge as it starts, for longer than is measured."""
    due = f"{_EVENTS} WHERE day < '{datetime.now(UTC) - timedelta(_KEPT_DAYS):%Y-%m-%d}'"
    before = servers.count_rows(databases.url_of(gateway), due)
    gateway.stop()
    gateway.settings["analytics_retention_days"] = _KEPT_DAYS
    gateway.start()
    began, p99 = time.perf_counter(), _p99(gateway, half_of_peak)
    gateway.stop()
    seconds, left = time.perf_counter() - began, servers.count_rows(databases.url_of(gateway), due)
    if not 0 < left < before:
        raise RuntimeError("the purge did not run for the whole measurement")
    return p99, f"{(before - left) / seconds:,.0f}"


def _interference(gateway: Gateway) -> Figures:
    half_of_peak, label = _ingest(gateway, 1) / 2, "p99 in ms at peak / at half of peak"
    figures = {f"{label}, alone": _p99(gateway, half_of_peak)}
    figures[f"{label}, beside reports"] = _beside_reports(gateway, half_of_peak)
    p99, purged = _beside_a_purge(gateway, half_of_peak)
    return figures | {f"{label}, beside a purge": p99, "Events purged a second meanwhile": purged}


def run() -> None:
    with ExitStack() as stack:
        figures: dict[Gateway, Figures] = {}
        for events in SIZES:
            history.fill(folder := stack.enter_context(servers.scratch()), events)
            gateway = stack.enter_context(servers.tallygate(data_dir=folder))
            reports.wait_for_rollups(gateway)
            figures[gateway] = _export(gateway)
        for size in (20, 1):
            rounds = [[_ingest(gateway, size) for gateway in figures] for _ in range(REPEATS)]
            rates = dict(zip(figures, zip(*rounds, strict=True), strict=True))
            for gateway, own in figures.items():
                own[f"Events a second, {size} a request"] = spread(rates[gateway])
        for gateway, own in figures.items():
            own |= _interference(gateway)
    small, large = figures.values()
    columns = ("Figure", *(f"{events:,} events" for events in SIZES))
    print_table("Growth", columns, [(name, small[name], large[name]) for name in small])
