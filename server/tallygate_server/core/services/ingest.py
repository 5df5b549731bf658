"""IngestService. Each kind of record brings the RPC that stores it."""

from functools import partial

from tallygate.v1 import ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.ingest.intake import Intake, limit_call
from tallygate_server.core.ingest.tally import Tally
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.kinds.declaration import Policy
from tallygate_server.refusal import Refusal

_ROUTES = {route for kind in KINDS for route in (kind.route, *kind.other_routes)}


class IngestService:
    def __init__(self, intake: Intake, tally: Tally, policy: Policy) -> None:
        self._intake = intake
        self._tally = tally
        self._policy = policy
        for kind in KINDS:
            setattr(self, kind.rpc, partial(intake.take, kind, kind.rules(policy)))

    async def GetRemoteConfig(
        self, request: ingest_pb2.GetRemoteConfigRequest, context: object
    ) -> ingest_pb2.GetRemoteConfigResponse:
        return ingest_pb2.GetRemoteConfigResponse(config=self._policy.config().lowkey)

    async def RecordRefusals(
        self, request: ingest_pb2.RecordRefusalsRequest, context: object
    ) -> ingest_pb2.RecordRefusalsResponse:
        limit_call(len(request.refusals))
        day = self._intake.clock().day
        for each in request.refusals:
            route = each.route if each.route in _ROUTES else "other"
            reason = each.reason if each.reason in pb.Reason.values() else pb.REASON_UNSPECIFIED
            refusal = Refusal(reason, "", each.field, value=each.value)
            self._tally.refused(day, route, refusal, each.client_version, each.count)
        return ingest_pb2.RecordRefusalsResponse()
