"""The one path of every kind: judge, keep, count. Each item ends in exactly one outcome."""

import asyncio
import time
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

from prometheus_client import Gauge

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.access.gate import arrived_at, call_bytes
from tallygate_server.core.ingest.backlog import Backlog
from tallygate_server.core.ingest.former_keys import adopt_former_keys
from tallygate_server.core.ingest.keeper import Keeper
from tallygate_server.core.ingest.reserve import disk_full
from tallygate_server.core.ingest.tally import Tally, change_keys
from tallygate_server.core.kinds.declaration import RecordKind, Rules, Verdict
from tallygate_server.core.privacy.changes import listed_in
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.upkeep.screen import ERASED, Screen
from tallygate_server.refusal import Refusal
from tallygate_server.store.database import Database
from tallygate_server.store.tables import Row, Table, row_keys
from tallygate_server.store.writing.spool_file import Entry, Record
from tallygate_server.store.writing.writer import PATIENCE_SEC, Fate

_MOST_ITEMS = 10_000
_MOST_QUEUED_ITEMS = 50_000
# Enough to judge one large commit while another is written.
_MOST_ROWS = 4000
_ROWS_FOR_SMALL_CALLS = 1000
_SLICE_SEC = 0.005
_COMMIT_ROWS = 2000
_COMMIT_BYTES = 2 * 1024 * 1024
_QUEUED = Gauge("tallygate_core_queued_rows", "Decoded items that wait for a commit")
_STORED = pb.Result(outcome=pb.OUTCOME_STORED)
_DEFERRED = pb.Result(outcome=pb.OUTCOME_STORED, deferred=True)
_DUPLICATE = pb.Result(outcome=pb.OUTCOME_DUPLICATE)
_REFUSED = {
    Fate.UNSTORABLE: Refusal(pb.REASON_UNSTORABLE, "the database refused this record"),
    Fate.APP_DELETED: Refusal(pb.REASON_UNKNOWN_APP, "the app has been deleted", "app_key"),
}


def limit_call(items: int) -> None:
    if items > _MOST_ITEMS:
        raise Refusal(pb.REASON_TOO_LARGE, f"a call holds {_MOST_ITEMS:,} items at most")


class Intake:
    def __init__(
        self,
        database: Database,
        keeper: Keeper,
        screen: Screen,
        tally: Tally,
        clock: Callable[[], Receipt],
    ) -> None:
        self.clock = clock
        self._database = database
        self._keeper = keeper
        self._screen = screen
        self._tally = tally
        self._backlog = Backlog(
            _QUEUED,
            most_held=_MOST_QUEUED_ITEMS,
            most_at_work=_MOST_ROWS,
            set_aside=_ROWS_FOR_SMALL_CALLS,
        )

    async def take(self, kind: RecordKind, rules: Rules, request: Any, context: object) -> Any:
        """Serve a call to the kind's RPC."""
        limit_call(items := rules.count(request))
        receipt, give_up_at = self.clock(), arrived_at.get() + PATIENCE_SEC
        route = kind.route_of(request) if kind.route_of else kind.route
        async with self._backlog.turn(items):
            verdicts = await _in_slices(rules.judge(request, receipt))
            if not await self._keeper.reserve.has_room():
                raise disk_full()
            if self._keeper.database_takes_writes:
                await adopt_former_keys(self._database, kind.table, verdicts)
            results: list[pb.Result] = []
            for part in _parts(verdicts, call_bytes.get()):
                results += await self._keep(kind, route, part, receipt, give_up_at)
        return rules.respond(request, verdicts, results)

    async def _keep(
        self,
        kind: RecordKind,
        route: str,
        verdicts: list[Verdict],
        receipt: Receipt,
        give_up_at: float,
    ) -> list[pb.Result]:
        # No pause between screening and queueing: an erasure waits only for queued rows.
        if is_erased := self._screen.for_rows(kind, receipt.at):
            _drop(verdicts, is_erased)
        rows = [verdict.row for verdict in verdicts if not isinstance(verdict.row, Refusal)]
        # Counted only after the commit: a call that fails will be sent again.
        count = partial(self._count, receipt.day, route, verdicts)
        spooled = partial(_spool_entry, kind.table, route, receipt, verdicts)
        results = await self._keeper.keep(kind.table, rows, give_up_at, count, spooled)
        return count(None) if results is None else results

    def _count(
        self, day: str, route: str, verdicts: list[Verdict], fates: list[Fate] | None
    ) -> list[pb.Result]:
        """Without fates the rows are in the spool, and are counted when it drains."""
        if fates:
            self._tally.accepted(day, route, "stored", fates.count(Fate.STORED))
            self._tally.accepted(day, route, "duplicate", fates.count(Fate.DUPLICATE))
        results, upcoming = [], iter(fates or ())
        for verdict in verdicts:
            fate = verdict.row if isinstance(verdict.row, Refusal) else next(upcoming, None)
            if fate is Fate.STORED:
                results.append(listed_in(_STORED, verdict.changes))
                if verdict.changes:
                    self._tally.changed(day, route, verdict)
            elif fate is Fate.DUPLICATE:
                results.append(_DUPLICATE)
            elif fate is None:
                results.append(listed_in(_DEFERRED, verdict.changes))
            else:
                refusal = fate if isinstance(fate, Refusal) else _REFUSED[fate]
                self._tally.refused(day, route, refusal, verdict.client_version)
                results.append(refusal.result())
        return results


def _parts(verdicts: list[Verdict], size_bytes: int) -> Iterator[list[Verdict]]:
    """A large call is committed in parts, and other calls' rows go in between them."""
    share = len(verdicts) * _COMMIT_BYTES // max(size_bytes, _COMMIT_BYTES)
    rows = min(max(share, 1), _COMMIT_ROWS)
    return (verdicts[start : start + rows] for start in range(0, len(verdicts), rows))


def _drop(verdicts: list[Verdict], is_erased: Callable[[Row], bool]) -> None:
    for verdict in verdicts:
        if not isinstance(verdict.row, Refusal) and is_erased(verdict.row):
            verdict.row = ERASED


def _spool_entry(table: Table, route: str, receipt: Receipt, verdicts: list[Verdict]) -> Entry:
    columns = row_keys(table)
    values_of = itemgetter(*columns)
    records = [
        Record(values_of(verdict.row), change_keys(receipt.day, route, verdict))
        for verdict in verdicts
        if not isinstance(verdict.row, Refusal)
    ]
    return Entry(
        received_at=receipt.at,
        table=str(table.name),
        route=route,
        columns=columns,
        records=records,
    )


async def _in_slices(judging: Iterator[Verdict]) -> list[Verdict]:
    """Other calls get their turn while a large one is judged."""
    verdicts, pause_at = [], time.monotonic() + _SLICE_SEC
    for verdict in judging:
        verdicts.append(verdict)
        if (overrun := time.monotonic() - pause_at) > 0:
            # A call needs several turns of the loop. After one costly item, it gets them all.
            await asyncio.sleep(overrun / 2 if overrun > _SLICE_SEC else 0)
            pause_at = time.monotonic() + _SLICE_SEC
    return verdicts
