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

# How long a core that restarts in an outage waits for its database. A silent host takes two
# seconds to fail, and by then the facades would be refusing their clients.
_HURRIED_SEC = 0.25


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
        self._first_try: asyncio.Task[None] | None = None
        self.is_made = False

    async def start(self) -> None:
        settings = self._settings
        if not settings.spool_max_bytes:
            await self._make()
            return
        was_spooling = any(settings.data_path.glob("spool/*.db"))
        is_hurried = was_spooling and self._database.file is None and self._config.recall()
        self._writer.held_because = f"database {self._database}: it has not answered yet"
        self._first_try = asyncio.create_task(self._make())
        await asyncio.wait([self._first_try], timeout=_HURRIED_SEC if is_hurried else None)
        if self._first_try.done():
            try:
                await self._try()
                return
            except StoreUnavailable as error:
                if not self._config.recall():
                    raise
                self._writer.held_because = str(error)  # until its schema has been checked
        cause = self._writer.held_because
        logs.event(logging.WARNING, "starting without the database", cause=cause)

    async def keep_up(self) -> None:
        if self.is_made:
            await self._config.refresh_in_time()
            return
        try:
            await self._try()
        except OperatorError as error:  # such as another schema: records wait while it is mended
            self._writer.held_because = str(error)
            raise StoreUnavailable(str(error)) from None

    async def _try(self) -> None:
        """Finish the first try if it is still open, and else make another."""
        first_try, self._first_try = self._first_try, None
        await (first_try or self._make())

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
