"""Ties a core to its database. A core that has been tied to it before can start without it."""

import asyncio
import logging

from tallygate_server import logs
from tallygate_server.core.access.tokens import Tokens
from tallygate_server.core.config import LiveConfig
from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings
from tallygate_server.store import schema
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.writing.writer import Writer


class Attachment:
    def __init__(
        self,
        settings: Settings,
        database: Database,
        writer: Writer,
        config: LiveConfig,
        tokens: Tokens,
    ) -> None:
        self._settings = settings
        self._database = database
        self._writer = writer
        self._config = config
        self._tokens = tokens
        self.is_made = False

    async def start(self) -> None:
        try:
            await self._make()
        except StoreUnavailable as error:
            if not (self._settings.spool_max_bytes and self._config.recall()):
                raise
            self._writer.held_because = str(error)  # until its schema has been checked
            logs.event(logging.WARNING, "starting without the database", cause=str(error))

    async def keep_up(self) -> None:
        if self.is_made:
            await self._config.refresh_in_time()
            return
        try:
            await self._make()
        except OperatorError as error:  # such as another schema: records wait while it is mended
            self._writer.held_because = str(error)
            raise StoreUnavailable(str(error)) from None

    async def _make(self) -> None:
        settings = self._settings
        migrate = settings.migrate or not settings.database_url
        await asyncio.to_thread(schema.require_current, self._database, migrate=migrate)
        self._writer.held_because = None
        await self._config.refresh()
        await self._tokens.keep_in_file(settings.token_path("admin"), "local-admin", ["admin"])
        await self._tokens.keep_in_file(
            settings.token_path("facade"), "local-facade", ["ingest", "bridge"]
        )
        self.is_made = True
