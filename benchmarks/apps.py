"""Apps' batches beside `/collect`: the same events, with 2 million of each kind stored."""

import sqlite3
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks import history, load, servers, throughput, workload
from benchmarks.figures import REPEATS, print_table, spread
from benchmarks.workload import Document
from tests.harness import databases
from tests.harness.gateway import Gateway

_STORED = 2_000_000
_SIZE = 20
_SECONDS = 8
_APP, _KEY = "agent", "made-up-app-key"
_COPY = """
INSERT INTO app_events (app, event_id, name, occurred_at, installation_id, session_id,
    app_version, os, error, props, received_at, day)
SELECT ?, event_id, loop_stage, occurred_at, installation_id, session_id,
    app_version, platform, code,
    json_set(properties, '$.module', module, '$.ownerModule', owner_module,
        '$.executionKind', execution_kind, '$.outcome', outcome),
    received_at, day
FROM analytics_events ORDER BY rowid
"""
# What PostHog's Python SDK adds to each event.
_SDK_PROPERTIES = {
    "$lib": "posthog-python",
    "$lib_version": "7.0.1",
    "$geoip_disable": True,
    "$python_runtime": "CPython",
    "$python_version": "3.11.7",
    "$os_version": "12",
}


def _name_and_props(event: Document) -> tuple[str, Document]:
    props = dict(event["properties"])
    return props.pop("loopStage"), props


def native(batch: list[Document]) -> Document:
    first, events = batch[0], []
    for event in batch:
        name, props = _name_and_props(event)
        own = {"id": event["eventId"], "time": event["occurredAt"], "name": name, "props": props}
        events.append(own | {"session_id": event["sessionId"]})
    source = {"app_version": first["appVersion"], "os": first["platform"]}
    return source | {"installation_id": first["installationId"], "events": events}


def posthog(batch: list[Document]) -> Document:
    first, events = batch[0], []
    source = {"app_version": first["appVersion"], "$os": first["platform"]}
    for event in batch:
        name, props = _name_and_props(event)
        props |= _SDK_PROPERTIES | source | {"$session_id": event["sessionId"]}
        own = {"uuid": event["eventId"], "timestamp": event["occurredAt"], "event": name}
        events.append(own | {"distinct_id": first["installationId"], "properties": props})
    return {"api_key": _KEY, "batch": events}


def fill(data_dir: Path, events: int) -> None:
    history.fill(data_dir, events)
    with closing(sqlite3.connect(data_dir / "tallygate.db", isolation_level=None)) as connection:
        connection.execute("PRAGMA cache_size = -1000000")
        connection.execute(_COPY, [_APP])
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _cpu_seconds(gateway: Gateway, role: str) -> float:
    return sum(sum(child.cpu_times()[:2]) for child in gateway.process.children(role))


def measure(gateway: Gateway, rounds: int = REPEATS, seconds: int = _SECONDS) -> None:
    costs: defaultdict[str, list[list[float]]] = defaultdict(list)

    def rate(path: str, table: str, templates: list[str]) -> float:
        servers.wait_until_idle(gateway)  # or the upkeep of one route would slow the next
        # Counted by key, which also brings that index into the page cache, as steady ingest would.
        before = servers.count_rows(url := databases.url_of(gateway), table)
        used = {role: _cpu_seconds(gateway, role) for role in ("facade", "core")}
        run = load.flood(gateway.url + path, templates, seconds, f"X-App-Key: {_KEY}")
        events = _SIZE * run.acknowledged
        costs[path].append([1e6 * (_cpu_seconds(gateway, r) - used[r]) / events for r in used])
        servers.require_stored(url, table, before + events)
        return events / run.seconds

    cases: dict[str, Callable[[], float]] = {
        f"`{path}`": partial(rate, path, f"{table} WHERE {key} > ''", workload.batches(_SIZE, wrap))
        for path, table, key, wrap in (
            ("/collect", "analytics_events", "event_id", lambda batch: batch),
            ("/v1/events", "app_events", "installation_id", native),
            ("/batch/", "app_events", "installation_id", posthog),
        )
    }
    throughput.compare("Apps", {f"{_SIZE} a request": cases}, rounds)
    rows = [[f"`{path}`", *map(spread, zip(*own, strict=True))] for path, own in costs.items()]
    print_table("Processor time for an event", ("Route", "Facade, µs", "Core, µs"), rows)


def run() -> None:
    with servers.scratch() as folder:
        fill(folder, _STORED)
        with servers.tallygate(data_dir=folder) as gateway:
            gateway.cli("app", "create", _APP, "--key", _KEY)
            measure(gateway)
