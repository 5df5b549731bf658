"""What changes as the SQLite file grows from 1 million events to 10 million."""

import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

from benchmarks import history, load, memory, servers, throughput, workload
from benchmarks.figures import REPEATS, percentile_ms, print_table, spread
from tallygate.v1 import report_pb2
from tallygate_server.store import summaries
from tests.harness import databases
from tests.harness.gateway import Gateway
from tests.harness.processes import eventually

SIZES = (1_000_000, 10_000_000)
_EVENTS = "analytics_events"
_PURGED_DAYS = 3

Figures = dict[str, str]


def _all_days_are_summarised(gateway: Gateway) -> bool:
    time.sleep(1)
    days = servers.count_rows(databases.url_of(gateway), "analytics_days")
    saved = servers.count_rows(databases.url_of(gateway), "analytics_summaries")
    return saved >= (days - 1) * len(summaries.ALL)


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
    before = servers.count_rows(databases.url_of(gateway), _EVENTS)
    run = load.flood(f"{gateway.url}/collect", workload.batches(size), throughput.SECONDS)
    servers.require_stored(databases.url_of(gateway), _EVENTS, before + size * run.acknowledged)
    return size * run.acknowledged / run.seconds


def _p99_beside(gateway: Gateway, per_sec: float, work: Callable[[], object]) -> str:
    with ThreadPoolExecutor(1) as pool:
        working = pool.submit(_seconds, work)
        latencies = load.paced(
            f"{gateway.url}/collect",
            workload.batches(1),
            per_sec,
            lambda seconds: seconds < 1 or not working.done(),
        )
    return f"{percentile_ms(latencies, 99):.0f} (for {working.result():.0f} s)"


def _interference(gateway: Gateway, per_sec: float) -> Figures:
    def report() -> None:
        for name in _report_names(gateway) * REPEATS:
            gateway.report(name)

    def purge() -> None:
        gateway.cli("purge")

    figures = {"p99 at half of peak beside reports, ms": _p99_beside(gateway, per_sec, report)}
    gateway.stop()
    gateway.settings["analytics_retention_days"] = history.DAYS - _PURGED_DAYS
    gateway.start()
    figures["p99 at half of peak beside a purge, ms"] = _p99_beside(gateway, per_sec, purge)
    return figures


def run() -> None:
    with ExitStack() as stack:
        figures: dict[Gateway, Figures] = {}
        for events in SIZES:
            history.fill(folder := stack.enter_context(servers.scratch()), events)
            size_bytes = (folder / "tallygate.db").stat().st_size
            gateway = stack.enter_context(servers.tallygate(data_dir=folder))
            building = _seconds(
                partial(eventually, partial(_all_days_are_summarised, gateway), 3600)
            )
            figures[gateway] = {
                "Bytes on disk for each event": f"{size_bytes / events:.0f}",
                "Building every summary, once, s": f"{building:.0f}",
                **_reports(gateway),
                **_export(gateway),
            }
        for size in (20, 1):
            rounds = [[_ingest(gateway, size) for gateway in figures] for _ in range(REPEATS)]
            rates = dict(zip(figures, zip(*rounds, strict=True), strict=True))
            for gateway, own in figures.items():
                own[f"Events a second, {size} a request"] = spread(rates[gateway])
        for gateway, own in figures.items():
            own |= _interference(gateway, statistics.median(rates[gateway]) / 2)
    small, large = figures.values()
    columns = ("Figure", *(f"{events:,} events" for events in SIZES))
    print_table("Growth", columns, [(name, small[name], large[name]) for name in small])
