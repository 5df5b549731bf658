"""The calls of AdminService that concern apps."""

from datetime import datetime

from tallygate.v1 import admin_pb2, events_pb2
from tallygate_server.core.apps.registry import Registry
from tallygate_server.core.apps.removal import Removal
from tallygate_server.store.apps import App


class AppCalls:
    def __init__(self, registry: Registry, removal: Removal) -> None:
        self._registry = registry
        self._removal = removal

    async def CreateApp(
        self, request: admin_pb2.CreateAppRequest, context: object
    ) -> admin_pb2.CreateAppResponse:
        app = await self._registry.create(request.name, request.key)
        return admin_pb2.CreateAppResponse(app=_described(app))

    async def ListApps(
        self, request: admin_pb2.ListAppsRequest, context: object
    ) -> admin_pb2.ListAppsResponse:
        listed = self._registry.all()
        return admin_pb2.ListAppsResponse(apps=(_described(app) for app in listed if app.key))

    async def DeleteApp(
        self, request: admin_pb2.DeleteAppRequest, context: object
    ) -> admin_pb2.DeleteAppResponse:
        counts = await self._removal.delete(request.name)
        deleted = (admin_pb2.Deleted(kind=kind.number, count=n) for kind, n in counts.items())
        return admin_pb2.DeleteAppResponse(deleted=deleted)


def _described(app: App) -> events_pb2.App:
    described = events_pb2.App(name=app.name, key=app.key)
    described.created_at.FromDatetime(datetime.fromisoformat(app.created_at))
    return described
