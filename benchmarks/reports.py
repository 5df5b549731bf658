"""How long reports take over 30 of 90 days on SQLite, with 1 million events and with 10 million."""

import statistics
import time
from typing import Any

from benchmarks import history, memory, servers, workload
from benchmarks.figures import REPEATS, print_table
from tests.harness.gateway import Gateway
from tests.harness.processes import eventually
from tests.harness.rollups import rolled_up_days

SIZES = (1_000_000, 10_000_000)
# The reports of the first release, as they are by default.
DEFAULTS = (
    *("active-users", "modules", "loop-stages", "session-funnel", "errors"),
    *("install-funnel", "installs", "install-failures", "install-events"),
    *("adoption", "synthetic", "outcomes", "rejections"),
)
# No rollup holds these. Every event has a `runId` of its own, and one of 5,000 durations.
OTHERS = (
    "modules --by model",
    "modules --by hour",
    "errors --by loop_stage",
    "active-users --by module",
    "session-funnel --by tool_name",
    "modules --where model~large",
    "modules --by props.durationMs",
    "modules --stat props.durationMs",
    "active-users --where props.durationMs!=0",
    "modules --by props.runId --limit 10",
    "installs --by pack",
    "adoption --by features",
)


def wait_for_rollups(gateway: Gateway) -> None:
    def past_days_are_done() -> bool:
        time.sleep(1)
        return len(rolled_up_days(gateway)) >= history.DAYS - 1

    eventually(past_days_are_done, 3600)


def _milliseconds(gateway: Gateway, command: str) -> str:
    name, *words = command.split()
    options: dict[str, Any] = {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        field = {"--stat": "stats"}.get(flag, flag.removeprefix("--"))
        options[field] = int(value) if field == "limit" else [value]

    def timed() -> float:
        # As on a live gateway, today has just changed and must be read from its events.
        gateway.post("/collect", [next(workload.events()) | {"eventId": str(time.time())}])
        began = time.perf_counter()
        gateway.answer(name, **options)
        return time.perf_counter() - began

    return f"{1000 * statistics.median(timed() for _ in range(REPEATS)):,.0f}"


def figures(gateway: Gateway) -> dict[str, str]:
    began = time.perf_counter()
    wait_for_rollups(gateway)
    found = {"Building the rollups, once, s": f"{time.perf_counter() - began:.0f}"}
    with memory.sampled(gateway) as samples:
        found |= {f"`{each}`, ms": _milliseconds(gateway, each) for each in (*DEFAULTS, *OTHERS)}
    return found | {"Peak memory of `serve` meanwhile, MB": f"{max(samples):.0f}"}


def run() -> None:
    columns = []
    for events in SIZES:
        with servers.scratch() as folder:
            history.fill(folder, events)
            with servers.tallygate(data_dir=folder) as gateway:
                columns.append(figures(gateway))
    rows = [(name, *(column[name] for column in columns)) for name in columns[0]]
    print_table("Reports", ("Figure", *(f"{events:,} events" for events in SIZES)), rows)
