"""IngestService. Every item of a call ends in exactly one outcome, and is counted once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from tallygate.v1 import ingest_pb2, ingest_pb2_grpc
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.axonflow_pb2 import Ping
from tallygate_server.common.refusal import Refusal
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.rules import analytics, axonflow, lowkey
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import Bucketed, Vocabulary
from tallygate_server.core.tally import Tally
from tallygate_server.store import tables
from tallygate_server.store.tables import Row, Table
from tallygate_server.store.writer import Fate, Writer

Item = TypeVar("Item")

_MOST_ITEMS = 10_000
# Counts go under the HTTP route, whichever way the items came in.
_ROUTES = {
    tables.pings: "/v1/ping",
    tables.synthetic_pings: "/v1/ping/internal",
    tables.install_beacons: "/v1/install",
    tables.install_events: "/v1/ingest",
    tables.analytics_events: "/collect",
}
_STORED = pb.Result(outcome=pb.OUTCOME_STORED)
_DUPLICATE = pb.Result(outcome=pb.OUTCOME_DUPLICATE)
_UNSTORABLE = Refusal(pb.REASON_UNSTORABLE, "the database refused this record")
_NO_VALID_EVENTS = Refusal(pb.REASON_NO_VALID_EVENTS, "every event was rejected", "events")
_BEST_FIRST = (pb.OUTCOME_STORED, pb.OUTCOME_DUPLICATE, pb.OUTCOME_DROPPED)


class _Judged(NamedTuple):
    """A verdict for each item, and by an item's index what else is to be counted."""

    verdicts: list[Row | Refusal]
    bucketed: dict[int, Bucketed]
    client_version: Callable[[int], str]


class IngestService(ingest_pb2_grpc.IngestServiceServicer):
    def __init__(
        self,
        writer: Writer,
        tally: Tally,
        config: LiveConfig,
        vocabulary: Vocabulary,
        *,
        accept_untyped_pings: bool,
    ) -> None:
        self._writer = writer
        self._tally = tally
        self._config = config
        self._pings = axonflow.PingRules(vocabulary, accept_untyped=accept_untyped_pings)
        self._installs = lowkey.InstallRules(vocabulary)
        self._events = analytics.EventRules(vocabulary)

    async def IngestPings(
        self, request: ingest_pb2.IngestPingsRequest, context: object
    ) -> ingest_pb2.IngestPingsResponse:
        results = await self._ingest_pings(
            tables.pings, request.pings, self._pings.heartbeat, request.ByteSize()
        )
        return ingest_pb2.IngestPingsResponse(results=results)

    async def IngestSyntheticPings(
        self, request: ingest_pb2.IngestSyntheticPingsRequest, context: object
    ) -> ingest_pb2.IngestSyntheticPingsResponse:
        results = await self._ingest_pings(
            tables.synthetic_pings, request.pings, self._pings.synthetic, request.ByteSize()
        )
        return ingest_pb2.IngestSyntheticPingsResponse(results=results)

    async def IngestInstallBeacons(
        self, request: ingest_pb2.IngestInstallBeaconsRequest, context: object
    ) -> ingest_pb2.IngestInstallBeaconsResponse:
        receipt = Receipt.now()
        rule = partial(self._installs.beacon, self._config.current)
        judged = _judge(request.beacons, rule, lowkey.client_version, receipt)
        results = await self._settle(tables.install_beacons, judged, receipt, request.ByteSize())
        return ingest_pb2.IngestInstallBeaconsResponse(results=results)

    async def IngestInstallEvents(
        self, request: ingest_pb2.IngestInstallEventsRequest, context: object
    ) -> ingest_pb2.IngestInstallEventsResponse:
        _limit(sum(len(batch.events) or 1 for batch in request.batches))
        receipt = Receipt.now()
        verdicts: list[Row | Refusal] = []
        versions: list[str] = []
        places: list[slice | int] = []  # of each batch's events, or of its envelope's refusal
        for batch in request.batches:
            start = len(verdicts)
            try:
                verdicts += self._installs.batch(self._config.current, batch, receipt)
                places.append(slice(start, len(verdicts)))
            except Refusal as refusal:
                verdicts.append(refusal)
                places.append(start)
            versions += [lowkey.client_version(batch)] * (len(verdicts) - start)
        judged = _Judged(verdicts, {}, versions.__getitem__)
        results = await self._settle(tables.install_events, judged, receipt, request.ByteSize())
        response = ingest_pb2.IngestInstallEventsResponse()
        for batch, place in zip(request.batches, places, strict=True):
            if isinstance(place, slice):
                response.results.add(result=_best(results[place]), events=results[place])
            else:
                refused = results[place]
                response.results.add(result=refused, events=[refused] * len(batch.events))
        return response

    async def IngestAnalyticsEvents(
        self, request: ingest_pb2.IngestAnalyticsEventsRequest, context: object
    ) -> ingest_pb2.IngestAnalyticsEventsResponse:
        receipt = Receipt.now()
        judged = _judge(request.events, self._events.event, analytics.client_version, receipt)
        results = await self._settle(tables.analytics_events, judged, receipt, request.ByteSize())
        return ingest_pb2.IngestAnalyticsEventsResponse(results=results)

    async def GetRemoteConfig(
        self, request: ingest_pb2.GetRemoteConfigRequest, context: object
    ) -> ingest_pb2.GetRemoteConfigResponse:
        return ingest_pb2.GetRemoteConfigResponse(config=self._config.current.lowkey)

    async def RecordRefusals(
        self, request: ingest_pb2.RecordRefusalsRequest, context: object
    ) -> ingest_pb2.RecordRefusalsResponse:
        _limit(len(request.refusals))
        day = Receipt.now().day
        for each in request.refusals:
            route = each.route if each.route in _ROUTES.values() else "other"
            reason = each.reason if each.reason in pb.Reason.values() else pb.REASON_UNSPECIFIED
            refusal = Refusal(reason, "", each.field, value=each.value)
            self._tally.refused(day, route, refusal, each.client_version, each.count)
        return ingest_pb2.RecordRefusalsResponse()

    async def _ingest_pings(
        self,
        table: Table,
        pings: Sequence[Ping],
        rule: Callable[[Ping, Receipt, Bucketed], Row],
        size_bytes: int,
    ) -> list[ingest_pb2.PingResult]:
        receipt = Receipt.now()
        judged = _judge(pings, rule, axonflow.client_version, receipt)
        results = await self._settle(table, judged, receipt, size_bytes)
        latest = dict(self._config.current.sdk_latest_versions)
        return [
            ingest_pb2.PingResult(result=result)
            if isinstance(row, Refusal)
            else ingest_pb2.PingResult(
                result=result,
                request_id=row["request_id"],
                latest_version=latest.get(row["sdk"], ""),
            )
            for row, result in zip(judged.verdicts, results, strict=True)
        ]

    async def _settle(
        self, table: Table, judged: _Judged, receipt: Receipt, size_bytes: int
    ) -> list[pb.Result]:
        """Commit the rows, and only then count: a call that fails will be sent again."""
        route, day = _ROUTES[table], receipt.day
        rows = [verdict for verdict in judged.verdicts if not isinstance(verdict, Refusal)]
        fates = await self._writer.insert(table, rows, size_bytes)
        self._tally.accepted(day, route, "stored", fates.count(Fate.STORED))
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


def _judge(
    items: Sequence[Item],
    rule: Callable[[Item, Receipt, Bucketed], Row],
    client_version: Callable[[Item], str],
    receipt: Receipt,
) -> _Judged:
    _limit(len(items))
    verdicts: list[Row | Refusal] = []
    bucketed_by_index = {}
    for index, item in enumerate(items):
        bucketed: Bucketed = []
        try:
            verdicts.append(rule(item, receipt, bucketed))
        except Refusal as refusal:
            verdicts.append(refusal.with_traceback(None))  # whose frames would pin the whole call
        if bucketed:
            bucketed_by_index[index] = bucketed
    return _Judged(verdicts, bucketed_by_index, lambda index: client_version(items[index]))


def _limit(items: int) -> None:
    if items > _MOST_ITEMS:
        raise Refusal(pb.REASON_TOO_LARGE, f"a call holds {_MOST_ITEMS:,} items at most")


def _best(events: list[pb.Result]) -> pb.Result:
    for outcome in _BEST_FIRST:
        for result in events:
            if result.outcome == outcome:
                return result
    return _NO_VALID_EVENTS.result()
