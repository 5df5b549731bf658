"""Apps' batches beside `/collect`: the same events, to two gateways that each hold 2 million."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path

from benchmarks import history, load, servers, throughput, workload
from benchmarks.figures import print_table, spread
from benchmarks.workload import Document
from tests.harness import databases
from tests.harness.gateway import Gateway
from tests.harness.processes import tallygate

_STORED = 2_000_000
_SIZE = 20
_SECONDS = 5
_ROUNDS = 3
_SENDERS = 1000
_KEY = "made-up-app-key"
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


def _native(batch: list[Document]) -> Document:
    first, events = batch[0], []
    for event in batch:
        name, props = _name_and_props(event)
        own = {"id": event["eventId"], "time": event["occurredAt"], "name": name, "props": props}
        events.append(own | {"session_id": event["sessionId"]})
    source = {"app_version": first["appVersion"], "os": first["platform"]}
    return source | {"installation_id": first["installationId"], "events": events}


def _posthog(batch: list[Document]) -> Document:
    first, events = batch[0], []
    source = {"app_version": first["appVersion"], "$os": first["platform"]}
    for event in batch:
        name, props = _name_and_props(event)
        props |= _SDK_PROPERTIES | source | {"$session_id": event["sessionId"]}
        own = {"uuid": event["eventId"], "timestamp": event["occurredAt"], "event": name}
        events.append(own | {"distinct_id": first["installationId"], "properties": props})
    return {"api_key": _KEY, "batch": events}


def _copy_events(source: Path, data_dir: Path) -> list[str]:
    """Returns the ids of some of the installations."""
    tallygate("db", "upgrade", data_dir=data_dir)
    history.copy_to_app(source, data_dir)
    some = f"SELECT DISTINCT installation_id FROM app_events LIMIT {_SENDERS}"
    return [each for (each,) in databases.run_sql(f"sqlite:///{data_dir}/tallygate.db", some)]


def _batches(senders: list[str]) -> list[list[Document]]:
    """One from each installation. An app's index is ordered by them, so their number matters."""
    events = workload.events()
    return [
        [event | {"installationId": sender} for event in islice(events, _SIZE)]
        for sender in senders
    ]


def _cpu_seconds(gateway: Gateway, role: str) -> float:
    return sum(sum(child.cpu_times()[:2]) for child in gateway.process.children(role))


def run(stored: int = _STORED) -> None:
    costs: defaultdict[str, list[list[float]]] = defaultdict(list)

    def rate(gateway: Gateway, path: str, rows: str, templates: list[str]) -> float:
        before = servers.count_rows(url := databases.url_of(gateway), rows)
        used = {role: _cpu_seconds(gateway, role) for role in ("facade", "core")}
        run = load.flood(gateway.url + path, templates, _SECONDS, f"X-App-Key: {_KEY}")
        events = _SIZE * run.acknowledged
        servers.wait_until_idle(gateway)  # or its upkeep would slow whichever route comes next
        costs[path].append([1e6 * (_cpu_seconds(gateway, r) - used[r]) / events for r in used])
        servers.require_stored(url, rows, before + events)
        return events / run.seconds

    with ExitStack() as stack:
        history.fill(first := stack.enter_context(servers.scratch()), stored)
        for_collect = stack.enter_context(servers.tallygate(data_dir=first))
        batches = _batches(_copy_events(first, second := stack.enter_context(servers.scratch())))
        for_apps = stack.enter_context(servers.tallygate(data_dir=second))
        for_apps.cli("app", "create", history.APP, "--key", _KEY)
        for gateway in (for_collect, for_apps):
            servers.wait_until_idle(gateway)

        # Counting by key brings that index into the page cache, as steady ingest would.
        analytics, own = (
            "analytics_events WHERE event_id > ''",
            "app_events WHERE installation_id > ''",
        )
        cases: dict[str, Callable[[], float]] = {
            f"`{path}`": partial(rate, gateway, path, rows, [*map(workload.compact, bodies)])
            for gateway, path, rows, bodies in (
                (for_collect, "/collect", analytics, batches),
                (for_apps, "/v1/events", own, map(_native, batches)),
                (for_apps, "/batch/", own, map(_posthog, batches)),
            )
        }
        throughput.compare("Apps", {f"{_SIZE} a request, {stored:,} stored": cases}, _ROUNDS)
    table = [[f"`{path}`", *map(spread, zip(*each, strict=True))] for path, each in costs.items()]
    print_table(
        "Processor time for an event, with its rollups", ("Route", "Facade, µs", "Core, µs"), table
    )
