"""Events a second. Every case takes its turn in each round, so that drift hits all alike."""

import random
import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import islice

from benchmarks import history, load, servers, workload
from benchmarks.figures import print_table, spread
from tallygate_server.settings import Settings
from tallygate_server.store import schema, tables
from tallygate_server.store.database import open_database
from tallygate_server.store.writing import bulk
from tests.harness import databases

SECONDS = 5
BULK_EVENTS = 150_000
_ROUNDS = 5

Contenders = Mapping[str, Callable[[], float]]
Groups = Mapping[str, Contenders]


def gateway(
    path: str, table: str, templates: list[str], size: int = 1, postgresql: str | None = None
) -> float:
    with servers.tallygate(postgresql) as running:
        run = load.flood(running.url + path, templates, SECONDS)
        servers.require_stored(databases.url_of(running), table, run.acknowledged * size)
    return run.acknowledged * size / run.seconds


def collect(size: int, postgresql: str | None = None) -> float:
    return gateway("/collect", "analytics_events", workload.batches(size), size, postgresql)


def baseline(size: int, postgresql: str | None = None) -> float:
    with servers.baseline(postgresql) as server:
        run = load.flood(f"{server.url}/collect", workload.batches(size), SECONDS)
        servers.require_stored(server.database_url, "events", run.acknowledged * size)
    return run.acknowledged * size / run.seconds


def datasette(size: int) -> float:
    templates = workload.batches(size, lambda events: {"rows": events})
    with servers.datasette() as server:
        run = load.flood(server.url, templates, SECONDS, f"Authorization: Bearer {server.token}")
        servers.require_stored(server.database_url, "events", run.acknowledged * size)
    return run.acknowledged * size / run.seconds


def empty_handler() -> float:
    with servers.baseline() as server:
        run = load.flood(f"{server.url}/empty", workload.batches(1), SECONDS)
    return run.acknowledged / run.seconds


def by_grpc() -> float:
    with servers.tallygate() as running:
        seconds = load.grpc_calls(running.settings["grpc"], BULK_EVENTS)
        servers.require_stored(databases.url_of(running), "analytics_events", BULK_EVENTS)
    return BULK_EVENTS / seconds


def bare_insert() -> float:
    """Ready-made rows into Tallygate's own table, with its own durability."""
    rows = history.Events(1000, random.Random(2)).rows(datetime.now(UTC), timedelta(0, 0, 1))
    size = load.EVENTS_A_CALL
    commits = [list(islice(rows, size)) for _ in range(BULK_EVENTS // size)]
    with servers.scratch() as folder, open_database(Settings(data_dir=str(folder))) as database:
        schema.require_current(database, migrate=True)
        began = time.perf_counter()
        with database.writing() as connection:
            for commit in commits:
                with connection.begin():
                    bulk.insert_new(connection, tables.analytics_events, commit)
        seconds = time.perf_counter() - began
        servers.require_stored(str(database.url), "analytics_events", BULK_EVENTS)
    return BULK_EVENTS / seconds


def run() -> None:
    with databases.postgresql_url() as postgresql:
        groups: Groups = {
            "1 a request, SQLite": {
                "Baseline": partial(baseline, 1),
                "Tallygate `/collect`": partial(collect, 1),
                "Tallygate `/v1/ping`": partial(gateway, "/v1/ping", "pings", workload.pings()),
                "Tallygate `/v1/install`": partial(
                    gateway, "/v1/install", "install_beacons", workload.beacons()
                ),
                "Datasette": partial(datasette, 1),
                "Ceiling: empty handler": empty_handler,
            },
            "20 a request, SQLite": {
                "Baseline": partial(baseline, 20),
                "Tallygate `/collect`": partial(collect, 20),
                "Datasette": partial(datasette, 20),
            },
            "20 a request, PostgreSQL": {
                "Baseline": partial(baseline, 20, postgresql),
                "Tallygate `/collect`": partial(collect, 20, postgresql),
            },
            "500 a call, SQLite": {
                "Ceiling: bare bulk insert": bare_insert,
                "Tallygate gRPC": by_grpc,
            },
        }
        compare("Throughput on an empty database", groups, _ROUNDS)


def compare(title: str, groups: Groups, round_count: int) -> None:
    """Print each case's rate, and its ratio to the first case of its group in the same round."""
    rounds = [
        {(work, name): case() for work, cases in groups.items() for name, case in cases.items()}
        for _ in range(round_count)
    ]
    rates = {key: [each[key] for each in rounds] for key in rounds[0]}
    rows = []
    for (work, name), own in rates.items():
        first = rates[work, next(iter(groups[work]))]
        ratios = [rate / beside for rate, beside in zip(own, first, strict=True)]
        rows.append((work, name, spread(own), "1" if own is first else spread(ratios, digits=2)))
    print_table(title, ("Work", "Server", "Events a second", "Ratio"), rows)
