"""Deletes the records and the history of deleted apps."""

from functools import partial

from tallygate_server.core.apps.name_limit import NameLimit
from tallygate_server.core.apps.registry import Registry
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.kinds.declaration import RecordKind
from tallygate_server.store import apps
from tallygate_server.store.apps import App
from tallygate_server.store.database import Database
from tallygate_server.store.history import keeping
from tallygate_server.store.upkeep import deletion
from tallygate_server.store.writing.spool import Spool
from tallygate_server.store.writing.writer import Writer


class Removal:
    def __init__(
        self, database: Database, writer: Writer, spool: Spool, registry: Registry, names: NameLimit
    ) -> None:
        self._database = database
        self._writer = writer
        self._spool = spool
        self._registry = registry
        self._names = names

    async def delete(self, name: str) -> dict[RecordKind, int]:
        """Delete an app, and say how many records went with it."""
        return await self._empty(await self._registry.mark_deleted(name))

    async def finish_interrupted(self) -> None:
        for app in self._registry.all():
            if app.has_records_to_delete:
                await self._empty(app)

    async def _empty(self, app: App) -> dict[RecordKind, int]:
        """What waits in another core's spool is refused when it drains."""
        deleted = {kind: 0 for kind in KINDS if kind.belongs_to_apps}
        for kind in deleted:
            table = kind.table
            deleted[kind] += await self._spool.delete_where(table, lambda r: r["app"] == app.name)
            doomed = partial(apps.left_behind_by, table=table, app=app)
            deleted[kind] += await deletion.delete(self._database, self._writer, table, doomed)
            await self._writer.transact(keeping.forget_app, table, app)
        self._names.forget(app.name)
        await self._writer.transact(apps.forget_names_of, app.name)
        await self._registry.mark_emptied(app)
        return deleted
