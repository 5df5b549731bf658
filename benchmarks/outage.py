"""PostgreSQL is away for ten minutes of steady load. The spool takes it all, and then drains."""

import re
import time

from benchmarks import load, memory, servers, workload
from benchmarks.figures import percentile_ms, print_table
from tallygate.v1 import report_pb2
from tests.harness import databases
from tests.harness.gateway import Gateway
from tests.harness.postgres import running

_MINUTES = 10
_EVENTS_PER_SEC = 2000
_EVENTS_A_REQUEST = 20


def run() -> None:
    with running() as server, servers.tallygate(server.url) as gateway:
        server.crash()
        with memory.sampled(gateway) as during:
            latencies = load.paced(
                f"{gateway.url}/collect",
                workload.batches(_EVENTS_A_REQUEST),
                _EVENTS_PER_SEC / _EVENTS_A_REQUEST,
                60 * _MINUTES,
            )
        events, size_bytes = len(latencies) * _EVENTS_A_REQUEST, _spool(gateway, "bytes")

        server.start()
        began = time.monotonic()
        with memory.sampled(gateway) as draining:
            while _spool(gateway, "records") and time.monotonic() < began + 3600:
                time.sleep(0.5)
        seconds = time.monotonic() - began
        servers.require_stored(databases.url_of(gateway), "analytics_events", events)
        (counted,) = gateway.report("outcomes", by=["outcome"])
        if counted != {"outcome": "stored", "count": events}:
            raise RuntimeError(f"{events:,} were acknowledged, and the report says {counted}")

    waits = (percentile_ms(latencies, rank) for rank in (50, 99, 100))
    rows = [
        ("Events acknowledged, with no refusal", f"{events:,}"),
        ("Answers in ms: median, p99, longest", ", ".join(f"{ms:,.0f}" for ms in waits)),
        ("Spool, bytes for each event", f"{size_bytes / events:.0f}"),
        ("Peak MB in each fifth of the outage", memory.peaks(during)),
        ("Drain, events a second", f"{events / seconds:,.0f}"),
        ("Peak MB while draining", f"{max(draining):.0f}"),
    ]
    print_table(f"Outage of {_MINUTES} minutes", ("Figure", "Result"), rows)


def _spool(gateway: Gateway, figure: str) -> float:
    text = gateway.reports.GetMetrics(report_pb2.GetMetricsRequest(), **gateway.as_admin).text
    (value,) = re.findall(rf"^tallygate_core_spool_{figure} (.*)", text, re.MULTILINE)
    return float(value)
