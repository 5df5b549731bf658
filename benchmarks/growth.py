"""What changes as the SQLite file grows from 1 million events to 10 million."""

import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import cycle

from benchmarks import history, load, memory, servers, throughput, workload
from benchmarks.figures import REPEATS, percentile_ms, print_table, spread
from tallygate.v1 import report_pb2
from tests.harness import databases
from tests.harness.gateway import Gateway
from tests.harness.processes import eventually
from tests.harness.rollups import rolled_up_days

SIZES = (1_000_000, 10_000_000)
_EVENTS = "analytics_events"
_KEPT_DAYS = 45
_WINDOW_SEC = 15

Figures = dict[str, str]


def _past_days_are_rolled_up(gateway: Gateway) -> bool:
    time.sleep(1)
    return len(rolled_up_days(gateway)) >= history.DAYS - 1


def _report_names(gateway: Gateway) -> list[str]:
    listed = gateway.reports.ListReports(report_pb2.ListReportsRequest(), **gateway.as_admin)
    return [report.name for report in listed.reports]


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _reports(gateway: Gateway) -> Figures:
    def timed(name: str) -> float:
        # As on a live gateway, today has just changed and must be read from its events.
        gateway.post("/collect", [next(workload.events()) | {"eventId": str(time.time())}])
        return _seconds(partial(gateway.report, name))

    medians = {n: statistics.median(map(timed, [n] * REPEATS)) for n in _report_names(gateway)}
    return {f"`{name}` over 30 days, ms": f"{1000 * took:.0f}" for name, took in medians.items()}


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
    names = cycle(_report_names(gateway))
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
            building = _seconds(
                partial(eventually, partial(_past_days_are_rolled_up, gateway), 3600)
            )
            figures[gateway] = {
                "Building the rollups, once, s": f"{building:.0f}",
                **_reports(gateway),
                **_export(gateway),
            }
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
