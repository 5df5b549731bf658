"""How long reports take over 30 of 90 days on SQLite, with 1 million events and with 10 million."""

import statistics
import time
from typing import Any

from benchmarks import history, memory, servers, workload
from benchmarks.figures import print_table
from tests.harness.gateway import Gateway
from tests.harness.processes import eventually
from tests.harness.rollups import rolled_up_days

SIZES = (1_000_000, 10_000_000)
_REPEATS = 3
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
    "active-users --by props.durationMs --limit 5",
    "installs --by pack",
    "adoption --by features",
)
# Each is asked of the analytics events, and of an app that has the same events.
ANSWERS = (
    "releases",
    "new-errors --version 1.4.1",
    "cohorts",
    "funnel --steps loop_start,tool_call,loop_end",
)
OF_AN_APP = tuple(
    f"{command} --app {history.APP}"
    for command in ("events", "events --by props.durationMs", "active-users", "errors", *ANSWERS)
)


def wait_for_rollups(gateway: Gateway, table: str = "analytics_events") -> None:
    def past_days_are_done() -> bool:
        time.sleep(1)
        return len(rolled_up_days(gateway, table)) >= history.DAYS - 1

    eventually(past_days_are_done, 3600)


def _milliseconds(gateway: Gateway, command: str) -> str:
    name, *words = command.split()
    options: dict[str, Any] = {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        field = {"--stat": "stats"}.get(flag, flag.removeprefix("--"))
        is_list = field in ("by", "where", "stats", "steps")
        options[field] = value.split(",") if is_list else int(value) if field == "limit" else value

    def timed() -> float:
        # As on a live gateway, today has just changed and must be read from its events.
        gateway.post("/collect", [next(workload.events()) | {"eventId": str(time.time())}])
        began = time.perf_counter()
        gateway.answer(name, **options)
        return time.perf_counter() - began

    return f"{1000 * statistics.median(timed() for _ in range(_REPEATS)):,.0f}"


def _figures(events: int) -> dict[str, str]:
    has_app = events == SIZES[0]  # a second copy of the larger file would double the run's length
    with servers.scratch() as folder:
        history.fill(folder, events)
        if has_app:
            history.copy_to_app(folder, folder)
        with servers.tallygate(data_dir=folder) as gateway:
            wait_for_rollups(gateway)
            commands = [*DEFAULTS, *OTHERS, *ANSWERS, "install-releases"]
            if has_app:
                gateway.cli("app", "create", history.APP)
                wait_for_rollups(gateway, "app_events")
                commands += OF_AN_APP
            with memory.sampled(gateway) as samples:
                found = {f"`{each}`, ms": _milliseconds(gateway, each) for each in commands}
    return found | {"Peak memory of `serve` meanwhile, MB": f"{max(samples):.0f}"}


def run() -> None:
    columns = [_figures(events) for events in SIZES]
    rows = [(name, *(column.get(name, "") for column in columns)) for name in columns[0]]
    print_table("Reports", ("Figure", *(f"{events:,} events" for events in SIZES)), rows)
