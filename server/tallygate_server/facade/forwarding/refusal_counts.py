"""Tells the core what the facade refused by itself, so that one report shows everything."""

import asyncio
from collections import Counter

import grpc

from tallygate.v1 import ingest_pb2
from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.facade.forwarding.link import Link
from tallygate_server.refusal import Refusal
from tallygate_server.transport.rpc import refusal_from

_MOST_DETAILED_KEYS = 1000
_LONGEST_DETAIL = 200
_INTERVAL_SEC = 0.1
_RETRY_SEC = 1
_CALL_SEC = 3


class RefusalCounts:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._counts: Counter[tuple[str, pb.Reason.ValueType, str, str, str]] = Counter()
        self._stopping = False

    def add(self, route: str, refusal: Refusal, client_version: str = "") -> None:
        version, value = client_version[:_LONGEST_DETAIL], refusal.value[:_LONGEST_DETAIL]
        key = (route, refusal.reason, refusal.field, version, value)
        if key not in self._counts and len(self._counts) >= _MOST_DETAILED_KEYS:
            key = (route, refusal.reason, refusal.field, "", "")
        self._counts[key] += 1

    async def run(self) -> None:
        """Until `stop`. A call that was cancelled instead might be counted twice."""
        while not self._stopping:
            await asyncio.sleep(_INTERVAL_SEC if await self._flush() else _RETRY_SEC)
        await self._flush()

    def stop(self) -> None:
        self._stopping = True

    async def _flush(self) -> bool:
        if not (sent := self._counts.copy()):
            return True
        request = ingest_pb2.RecordRefusalsRequest()
        for (route, reason, field, version, value), count in sent.items():
            request.refusals.add(
                route=route,
                reason=reason,
                field=field,
                client_version=version,
                value=value,
                count=count,
            )
        core = self._link.pick()
        try:
            await core.ingest.RecordRefusals(request, timeout=_CALL_SEC, metadata=core.token)
        except grpc.RpcError as error:
            self._link.explain(refusal_from(error))
            return False
        self._counts -= sent
        return True
