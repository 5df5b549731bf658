"""Ingest beside the baseline: in batches with 2 million events stored, and singly on a new file."""

import sqlite3
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import sqlalchemy as sa

from benchmarks import history, load, servers, throughput, workload
from benchmarks.figures import REPEATS
from tests.harness import databases
from tests.harness.gateway import Gateway

_STORED = 2_000_000
_SIZE = 20
_SECONDS = 8
# In the order of arrival, so that the baseline's index is laid out as ingest would leave it.
_COPY = """
INSERT INTO events
SELECT event_id, event_name, occurred_at, installation_id, instance_id, session_id,
    deployment_mode, commit_hash, app_version, platform,
    json_set(properties, '$.module', module, '$.ownerModule', owner_module,
        '$.executionKind', execution_kind, '$.loopStage', loop_stage, '$.outcome', outcome)
FROM gateway.analytics_events ORDER BY rowid
"""


def _copy_events(data_dir: Path, baseline: servers.Server) -> None:
    file = str(sa.make_url(baseline.database_url).database)
    with closing(sqlite3.connect(file, isolation_level=None)) as connection:
        connection.execute("PRAGMA cache_size = -1000000")
        connection.execute("ATTACH ? AS gateway", [str(data_dir / "tallygate.db")])
        connection.execute(_COPY)
        connection.execute("PRAGMA main.wal_checkpoint(TRUNCATE)")


def _rate(gateway: Gateway, url: str, database_url: str, table: str, templates: list[str]) -> float:
    before = servers.count_rows(database_url, table)
    run = load.flood(url, templates, _SECONDS)
    servers.require_stored(database_url, table, before + _SIZE * run.acknowledged)
    servers.wait_until_idle(gateway)  # or its upkeep would slow whichever server comes next
    return _SIZE * run.acknowledged / run.seconds


def run() -> None:
    with ExitStack() as stack:
        history.fill(folder := stack.enter_context(servers.scratch()), _STORED)
        _copy_events(folder, baseline := stack.enter_context(servers.baseline()))
        gateway = stack.enter_context(servers.tallygate(data_dir=folder))
        servers.wait_until_idle(gateway)

        def ours(path: str, table: str, templates: list[str]) -> Callable[[], float]:
            url, database_url = gateway.url + path, databases.url_of(gateway)
            return partial(_rate, gateway, url, database_url, table, templates)

        batches, theirs = workload.batches(_SIZE), f"{baseline.url}/collect"
        filled: throughput.Contenders = {
            "Baseline": partial(_rate, gateway, theirs, baseline.database_url, "events", batches),
            "Tallygate `/collect`": ours("/collect", "analytics_events", batches),
        }
        empty: throughput.Contenders = {
            "Baseline": partial(throughput.baseline, 1),
            "Tallygate `/collect`": partial(throughput.collect, 1),
        }
        throughput.compare(
            "Headline",
            {f"{_SIZE} a request, {_STORED:,} stored": filled, "1 a request, none stored": empty},
            REPEATS,
        )
