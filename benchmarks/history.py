"""Fills an SQLite file with 90 days of records, as the core's rules would have written them."""

import random
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from datetime import UTC, datetime, timedelta
from itertools import accumulate, islice
from pathlib import Path

import sqlalchemy as sa

from benchmarks import workload
from tallygate.v1.admin_pb2 import OperatorConfig
from tallygate.v1.analytics_pb2 import AnalyticsEvent
from tallygate.v1.ingest_pb2 import IngestInstallEventsRequest
from tallygate_server.core.kinds.analytics import EventRules
from tallygate_server.core.kinds.axonflow import HeartbeatRules
from tallygate_server.core.kinds.declaration import Policy
from tallygate_server.core.kinds.lowkey import BatchRules, BeaconRules
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import load_vocabulary
from tallygate_server.facade.protocols.analytics import event_fields
from tallygate_server.facade.protocols.axonflow import to_ping
from tallygate_server.facade.protocols.lowkey import to_batch, to_beacon
from tallygate_server.settings import Settings
from tallygate_server.store import tables
from tallygate_server.store.tables import Row
from tallygate_server.store.writing import bulk
from tests.harness import bodies
from tests.harness.processes import tallygate

DAYS = 90
EVENTS_AN_INSTALLATION = 500  # also for each install
EVENTS_A_PING = 100
_STEPS = ("pack_selected", "method_selected", "deploy_started", "deploy_completed")
APP = "agent"
_COPY = """
INSERT INTO main.app_events (app, event_id, name, occurred_at, installation_id, session_id,
    app_version, os, error, props, received_at, day)
SELECT ?, event_id, loop_stage, occurred_at, installation_id, session_id,
    app_version, platform, code,
    json_set(properties, '$.module', module, '$.ownerModule', owner_module,
        '$.executionKind', execution_kind, '$.outcome', outcome),
    received_at, day
FROM {origin}.analytics_events ORDER BY rowid
"""
_POLICY = Policy(Settings(), load_vocabulary(), OperatorConfig, keyed_hash=str)


class Events:
    """Rows of analytics events from a population of installations, some far busier than others."""

    def __init__(self, installations: int, dice: random.Random) -> None:
        rules, self._dice = EventRules(_POLICY), dice
        self._sessions = [
            [
                rules.event(AnalyticsEvent(**event_fields(event)), Receipt.now(), [])
                for event in workload.session(dice)
            ]
            for _ in range(1000)
        ]
        self._installations = [
            {name: dice.choice(self._sessions)[0][name] for name in ("app_version", "platform")}
            | {name: dice.randbytes(12).hex() for name in ("installation_id", "instance_id")}
            for _ in range(installations)
        ]
        self._weights = list(accumulate((rank + 1) ** -0.5 for rank in range(installations)))

    def rows(self, start: datetime, step: timedelta) -> Iterator[Row]:
        while True:
            receipt = Receipt(start)
            (shared,) = self._dice.choices(self._installations, cum_weights=self._weights)
            shared |= {"occurred_at": receipt.at, "received_at": receipt.at, "day": receipt.day}
            shared["session_id"] = self._dice.randbytes(12).hex()
            for row in self._dice.choice(self._sessions):
                yield row | shared | {"event_id": workload.random_uuid(self._dice)}
                start += step


def fill(data_dir: Path, events: int) -> None:
    tallygate("db", "upgrade", data_dir=data_dir)
    dice, span = random.Random(1), timedelta(DAYS - 0.1)
    start = datetime.now(UTC) - span
    rows = islice(Events(events // EVENTS_AN_INSTALLATION, dice).rows(start, span / events), events)
    engine = sa.create_engine(f"sqlite:///{data_dir}/tallygate.db", poolclass=sa.NullPool)
    with engine.begin() as connection:
        for pragma in ("journal_mode = OFF", "cache_size = -1000000"):  # the fill is not timed
            connection.exec_driver_sql(f"PRAGMA {pragma}").close()
        while page := list(islice(rows, 4096)):
            bulk.insert_new(connection, tables.analytics_events, page)
        for make, share in ((_ping, EVENTS_A_PING), (_install, EVENTS_AN_INSTALLATION)):
            for number in range(events // share):
                for table, made in make(Receipt(start + span * (number * share / events)), dice):
                    bulk.insert_new(connection, table, made)


def copy_to_app(source: Path, data_dir: Path) -> None:
    """Store the analytics events of one data directory as an app's, in it or in another."""
    with closing(sqlite3.connect(data_dir / "tallygate.db", isolation_level=None)) as connection:
        connection.execute("PRAGMA cache_size = -1000000")
        if source != data_dir:
            connection.execute("ATTACH ? AS analytics", [str(source / "tallygate.db")])
        origin = "main" if source == data_dir else "analytics"
        connection.execute(_COPY.format(origin=origin), [APP])
        connection.execute("PRAGMA main.wal_checkpoint(TRUNCATE)")


_PINGS, _BEACONS, _BATCHES = HeartbeatRules(_POLICY), BeaconRules(_POLICY), BatchRules(_POLICY)


def _ping(receipt: Receipt, dice: random.Random) -> Iterator[tuple[sa.Table, list[Row]]]:
    ping = to_ping(bodies.ping(sdk=dice.choice(["python", "go", "java"])), bodies.new_id())
    yield tables.pings, [_PINGS.ping(ping, receipt, [])]


def _install(receipt: Receipt, dice: random.Random) -> Iterator[tuple[sa.Table, list[Row]]]:
    events = [bodies.install_event(t=receipt.at, name=f"install.{step}") for step in _STEPS]
    batch = bodies.batch(sent_at=receipt.at, events=events)
    verdicts = _BATCHES.judge(IngestInstallEventsRequest(batches=[to_batch(batch, "DE")]), receipt)
    yield tables.install_events, [each.row for each in verdicts if isinstance(each.row, dict)]
    run = {name: batch[name] for name in ("install_id", "machine_id", "sent_at")}
    for outcome in ("started", "completed" if dice.random() < 0.8 else "failed"):
        beacon = bodies.beacon(**run, outcome=outcome, duration_ms=dice.randrange(10**6))
        yield (
            tables.install_beacons,
            [_BEACONS.beacon(to_beacon(beacon, "DE"), receipt, [])],
        )
