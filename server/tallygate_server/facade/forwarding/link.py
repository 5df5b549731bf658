"""The facade's way to its cores, with the token that it shows them."""

import logging
import time
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import grpc
from grpc_health.v1 import health_pb2_grpc

from tallygate.v1 import ingest_pb2_grpc
from tallygate.v1 import outcome_pb2 as pb
from tallygate_server import logs
from tallygate_server.refusal import Refusal
from tallygate_server.settings import Settings
from tallygate_server.transport import rpc

if TYPE_CHECKING:
    from tallygate.v1.ingest_pb2_grpc import IngestServiceAsyncStub

_WARN_EVERY_SEC = 10


class Stubs(NamedTuple):
    ingest: "IngestServiceAsyncStub"
    health: Any  # its published types have no methods
    token: rpc.Metadata


class Link:
    def __init__(self, settings: Settings, cores: rpc.Cores) -> None:
        self.cores = cores
        self._settings = settings
        self._stubs_of = cache(_stubs_of)
        self._token = self._read_token()
        self._quiet_until = 0.0

    def pick(self) -> Stubs:
        return Stubs(*self._stubs_of(self.cores.pick(rpc.FOR_INGEST)), self._token)

    def explain(self, refusal: Refusal) -> Refusal:
        """A refused token is the operator's to mend, and to the client only an outage."""
        if refusal.reason not in (pb.REASON_UNAUTHENTICATED, pb.REASON_FORBIDDEN):
            if not self.cores.connected():
                self._warn("no core answers: check that one runs at --grpc, and the TLS settings")
            return refusal
        # A core that started after this facade has only now written the file.
        tried, self._token = self._token, self._read_token()
        if tried == self._token:
            self._warn("the core refuses this facade: give it a token for ingest and bridge")
        return Refusal(pb.REASON_UNAVAILABLE, "the core refuses this facade")

    def _warn(self, message: str) -> None:
        if (now := time.monotonic()) >= self._quiet_until:
            self._quiet_until = now + _WARN_EVERY_SEC
            logs.event(logging.WARNING, message)

    def _read_token(self) -> rpc.Metadata:
        return rpc.bearer(rpc.own_token(self._settings, self._settings.token_path("facade")))


def _stubs_of(channel: grpc.aio.Channel) -> tuple["IngestServiceAsyncStub", Any]:
    return ingest_pb2_grpc.IngestServiceStub(channel), health_pb2_grpc.HealthStub(channel)
