"""The one path of every protocol: judge, commit, count. Each item ends in exactly one outcome."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from prometheus_client import Gauge

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.common.refusal import Refusal
from tallygate_server.core.backlog import Backlog
from tallygate_server.core.gate import arrived_at
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import Bucketed
from tallygate_server.core.tally import Tally
from tallygate_server.store import tables
from tallygate_server.store.tables import Row, Table
from tallygate_server.store.writer import PATIENCE_SEC, Fate, Writer

Item = TypeVar("Item")

# Counts go under the HTTP route, whichever way the items came in.
ROUTES = {
    tables.pings: "/v1/ping",
    tables.synthetic_pings: "/v1/ping/internal",
    tables.install_beacons: "/v1/install",
    tables.install_events: "/v1/ingest",
    tables.analytics_events: "/collect",
}
_MOST_ITEMS = 10_000
_MOST_QUEUED_ITEMS = 50_000
# Enough to judge one large commit while another is written.
_MOST_ROWS = 4000
_QUEUED = Gauge("tallygate_core_queued_rows", "Decoded items that wait for a commit")
_STORED = pb.Result(outcome=pb.OUTCOME_STORED)
_DUPLICATE = pb.Result(outcome=pb.OUTCOME_DUPLICATE)
_UNSTORABLE = Refusal(pb.REASON_UNSTORABLE, "the database refused this record")


class Judged(NamedTuple):
    """A verdict for each item, and by an item's index what else is to be counted."""

    verdicts: list[Row | Refusal]
    bucketed: dict[int, Bucketed]
    client_version: Callable[[int], str]


Judge = Callable[[Receipt], Judged]


def each_by(
    rule: Callable[[Item, Receipt, Bucketed], Row],
    items: Sequence[Item],
    client_version: Callable[[Item], str],
) -> Judge:
    def judge(receipt: Receipt) -> Judged:
        verdicts: list[Row | Refusal] = []
        bucketed_by_index = {}
        for index, item in enumerate(items):
            bucketed: Bucketed = []
            try:
                verdicts.append(rule(item, receipt, bucketed))
            except Refusal as refusal:
                verdicts.append(refusal.with_traceback(None))  # whose frames would pin the call
            if bucketed:
                bucketed_by_index[index] = bucketed
        return Judged(verdicts, bucketed_by_index, lambda index: client_version(items[index]))

    return judge


def limit_call(items: int) -> None:
    if items > _MOST_ITEMS:
        raise Refusal(pb.REASON_TOO_LARGE, f"a call holds {_MOST_ITEMS:,} items at most")


class Intake:
    def __init__(self, writer: Writer, tally: Tally, clock: Callable[[], Receipt]) -> None:
        self.clock = clock
        self._writer = writer
        self._tally = tally
        self._backlog = Backlog(_QUEUED, most_held=_MOST_QUEUED_ITEMS, most_at_work=_MOST_ROWS)

    async def take(
        self, table: Table, judge: Judge, items: int
    ) -> tuple[list[pb.Result], list[Row | Refusal]]:
        """The result of each item, and the verdict that it came from."""
        limit_call(items)
        receipt, give_up_at = self.clock(), arrived_at.get() + PATIENCE_SEC
        async with self._backlog.turn(items):
            judged = judge(receipt)
            rows = [verdict for verdict in judged.verdicts if not isinstance(verdict, Refusal)]
            # Counted only after the commit: a call that fails will be sent again.
            count = partial(self._count, receipt.day, ROUTES[table], judged)
            return await self._writer.insert(table, rows, give_up_at, count), judged.verdicts

    def _count(self, day: str, route: str, judged: Judged, fates: list[Fate]) -> list[pb.Result]:
        self._tally.accepted(day, route, "stored", stored := fates.count(Fate.STORED))
        if stored == len(judged.verdicts) and not judged.bucketed:
            return [_STORED] * stored
        self._tally.accepted(day, route, "duplicate", fates.count(Fate.DUPLICATE))
        results, upcoming = [], iter(fates)
        for index, verdict in enumerate(judged.verdicts):
            fate = verdict if isinstance(verdict, Refusal) else next(upcoming)
            if fate is Fate.STORED:
                results.append(_STORED)
                if bucketed := judged.bucketed.get(index):
                    self._tally.bucketed(day, route, bucketed, judged.client_version(index))
            elif fate is Fate.DUPLICATE:
                results.append(_DUPLICATE)
            else:
                refusal = fate if isinstance(fate, Refusal) else _UNSTORABLE
                self._tally.refused(day, route, refusal, judged.client_version(index))
                results.append(refusal.result())
        return results
