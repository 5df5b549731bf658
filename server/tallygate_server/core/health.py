"""gRPC health: whether a record sent now would be kept, and whether the database answers."""

import asyncio
from collections.abc import Iterable
from typing import Any

from grpc_health.v1 import health, health_pb2

from tallygate_server.core.config import LiveConfig
from tallygate_server.core.ingest.keeper import Keeper
from tallygate_server.transport import rpc

_INGEST = "tallygate.v1.IngestService"
_NEED_THE_DATABASE = (
    "tallygate.v1.ReportService",
    "tallygate.v1.AdminService",
    "tallygate.v1.LiveService",
)
_ALERTS = "tallygate.v1.AlertService"
SERVICES = (_INGEST, _ALERTS, *_NEED_THE_DATABASE)

_LOOK_EVERY_SEC = 0.1


class Health(health.aio.HealthServicer):
    def __init__(self, keeper: Keeper, config: LiveConfig) -> None:
        super().__init__()
        self._keeper = keeper
        self._config = config
        self._told: dict[str, bool] = {}

    async def Check(self, request: Any, context: Any) -> Any:  # noqa: N802
        await self.update()
        return await super().Check(request, context)

    async def follow(self) -> None:
        """Keeps the `Watch` streams informed."""
        while True:
            await self.update()
            await asyncio.sleep(_LOOK_EVERY_SEC)

    async def update(self) -> None:
        await self._tell(("", _INGEST), self._keeper.takes_records)
        await self._tell((rpc.IMMEDIATE_INGEST,), self._keeper.database_takes_writes)
        await self._tell((_ALERTS,), serving=True)
        await self._tell(_NEED_THE_DATABASE, self._config.is_fresh)

    async def _tell(self, services: Iterable[str], serving: bool) -> None:
        states = health_pb2.HealthCheckResponse
        for service in services:
            if self._told.get(service) != serving:
                self._told[service] = serving
                await self.set(service, states.SERVING if serving else states.NOT_SERVING)
