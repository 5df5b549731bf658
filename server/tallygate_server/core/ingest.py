"""IngestService: pairs each RPC with its rules and its table."""

from collections.abc import Callable, Sequence
from functools import partial

from tallygate.v1 import ingest_pb2, ingest_pb2_grpc
from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.axonflow_pb2 import Ping
from tallygate_server.common.refusal import Refusal
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.intake import ROUTES, Intake, Judged, each_by, limit_call
from tallygate_server.core.rules import analytics, axonflow, lowkey
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import Bucketed, Vocabulary
from tallygate_server.core.tally import Tally
from tallygate_server.store import tables
from tallygate_server.store.tables import Row, Table

_NO_VALID_EVENTS = Refusal(pb.REASON_NO_VALID_EVENTS, "every event was rejected", "events")
_BEST_FIRST = (pb.OUTCOME_STORED, pb.OUTCOME_DUPLICATE, pb.OUTCOME_DROPPED)


class IngestService(ingest_pb2_grpc.IngestServiceServicer):
    def __init__(
        self,
        intake: Intake,
        tally: Tally,
        config: LiveConfig,
        vocabulary: Vocabulary,
        *,
        accept_untyped_pings: bool,
    ) -> None:
        self._intake = intake
        self._tally = tally
        self._config = config
        self._pings = axonflow.PingRules(vocabulary, accept_untyped=accept_untyped_pings)
        self._installs = lowkey.InstallRules(vocabulary)
        self._events = analytics.EventRules(vocabulary)

    async def IngestPings(
        self, request: ingest_pb2.IngestPingsRequest, context: object
    ) -> ingest_pb2.IngestPingsResponse:
        results = await self._ingest_pings(tables.pings, request.pings, self._pings.heartbeat)
        return ingest_pb2.IngestPingsResponse(results=results)

    async def IngestSyntheticPings(
        self, request: ingest_pb2.IngestSyntheticPingsRequest, context: object
    ) -> ingest_pb2.IngestSyntheticPingsResponse:
        results = await self._ingest_pings(
            tables.synthetic_pings, request.pings, self._pings.synthetic
        )
        return ingest_pb2.IngestSyntheticPingsResponse(results=results)

    async def IngestInstallBeacons(
        self, request: ingest_pb2.IngestInstallBeaconsRequest, context: object
    ) -> ingest_pb2.IngestInstallBeaconsResponse:
        rule = partial(self._installs.beacon, self._config.current)
        judge = each_by(rule, request.beacons, lowkey.client_version)
        results, _ = await self._intake.take(tables.install_beacons, judge, len(request.beacons))
        return ingest_pb2.IngestInstallBeaconsResponse(results=results)

    async def IngestInstallEvents(
        self, request: ingest_pb2.IngestInstallEventsRequest, context: object
    ) -> ingest_pb2.IngestInstallEventsResponse:
        places: list[slice | int] = []  # of each batch's events, or of its envelope's refusal

        def judge(receipt: Receipt) -> Judged:
            verdicts: list[Row | Refusal] = []
            versions: list[str] = []
            for batch in request.batches:
                start = len(verdicts)
                try:
                    verdicts += self._installs.batch(self._config.current, batch, receipt)
                    places.append(slice(start, len(verdicts)))
                except Refusal as refusal:
                    verdicts.append(refusal)
                    places.append(start)
                versions += [lowkey.client_version(batch)] * (len(verdicts) - start)
            return Judged(verdicts, {}, versions.__getitem__)

        items = sum(len(batch.events) or 1 for batch in request.batches)
        results, _ = await self._intake.take(tables.install_events, judge, items)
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
        judge = each_by(self._events.event, request.events, analytics.client_version)
        results, _ = await self._intake.take(tables.analytics_events, judge, len(request.events))
        return ingest_pb2.IngestAnalyticsEventsResponse(results=results)

    async def GetRemoteConfig(
        self, request: ingest_pb2.GetRemoteConfigRequest, context: object
    ) -> ingest_pb2.GetRemoteConfigResponse:
        return ingest_pb2.GetRemoteConfigResponse(config=self._config.current.lowkey)

    async def RecordRefusals(
        self, request: ingest_pb2.RecordRefusalsRequest, context: object
    ) -> ingest_pb2.RecordRefusalsResponse:
        limit_call(len(request.refusals))
        day = self._intake.clock().day
        for each in request.refusals:
            route = each.route if each.route in ROUTES.values() else "other"
            reason = each.reason if each.reason in pb.Reason.values() else pb.REASON_UNSPECIFIED
            refusal = Refusal(reason, "", each.field, value=each.value)
            self._tally.refused(day, route, refusal, each.client_version, each.count)
        return ingest_pb2.RecordRefusalsResponse()

    async def _ingest_pings(
        self,
        table: Table,
        pings: Sequence[Ping],
        rule: Callable[[Ping, Receipt, Bucketed], Row],
    ) -> list[ingest_pb2.PingResult]:
        judge = each_by(rule, pings, axonflow.client_version)
        results, verdicts = await self._intake.take(table, judge, len(pings))
        latest = dict(self._config.current.sdk_latest_versions)
        return [
            ingest_pb2.PingResult(result=result)
            if isinstance(row, Refusal)
            else ingest_pb2.PingResult(
                result=result,
                request_id=row["request_id"],
                latest_version=latest.get(row["sdk"], ""),
            )
            for row, result in zip(verdicts, results, strict=True)
        ]


def _best(events: list[pb.Result]) -> pb.Result:
    for outcome in _BEST_FIRST:
        for result in events:
            if result.outcome == outcome:
                return result
    return _NO_VALID_EVENTS.result()
