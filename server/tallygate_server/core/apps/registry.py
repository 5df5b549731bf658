"""Which apps there are. Every core learns of a change when it next reads the config."""

import re
import secrets
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.config import LiveConfig
from tallygate_server.refusal import Refusal
from tallygate_server.store import apps
from tallygate_server.store.apps import App
from tallygate_server.store.columns import instant
from tallygate_server.store.writing.writer import Writer

_NAME = re.compile(r"[a-z0-9][a-z0-9._-]{0,63}")
# What passes unchanged through a header, a URL's path and OTEL_EXPORTER_OTLP_HEADERS.
_KEY = re.compile(r"[A-Za-z0-9._-]{8,128}")
_MOST_APPS = 1000  # each core reads them all twice a second


class Registry:
    def __init__(self, config: LiveConfig, writer: Writer) -> None:
        self._config = config
        self._writer = writer
        self._indexed: dict[str, Any] | None = None
        self._by_key: dict[str, str] = {}

    def name_of(self, key: str) -> str | None:
        if self._indexed is not (stored := self._config.stored):
            self._by_key = {app.key: app.name for app in apps.among(stored).values() if app.key}
            self._indexed = stored
        return self._by_key.get(key)

    def all(self) -> list[App]:
        """In order of name, deleted ones too."""
        return list(apps.among(self._config.stored).values())

    async def create(self, name: str, key: str) -> App:
        if not _NAME.fullmatch(name):
            message = "name must be 1 to 64 of a-z, 0-9, '.', '_' and '-', and start with no sign"
            raise Refusal(pb.REASON_INVALID_VALUE, message, "name")
        if key and not _KEY.fullmatch(key):
            message = "key must be 8 to 128 of A-Z, a-z, 0-9, '.', '_' and '-'"
            raise Refusal(pb.REASON_INVALID_VALUE, message, "key")
        new = App(name, key or f"app-{secrets.token_hex(12)}", instant(datetime.now(UTC)))
        return await self._change(lambda known: _added(known, new))

    async def mark_deleted(self, name: str) -> App:
        """From this commit on, no core stores a record of the app."""
        now = instant(datetime.now(UTC))

        def deleted(known: dict[str, App]) -> App:
            app = known.get(name)
            if app is None or not (app.key or app.has_records_to_delete):
                raise Refusal(pb.REASON_NOT_FOUND, "no app has that name", "name")
            return App(name, "", app.created_at, now, has_records_to_delete=True)

        return await self._change(deleted)

    async def mark_emptied(self, emptied: App) -> None:
        """The deleted app's records are gone, so its name is free again."""

        def finished(known: dict[str, App]) -> App:
            app = known[emptied.name]
            return App(app.name, "", app.created_at, app.deleted_at) if app == emptied else app

        await self._change(finished)

    async def _change(self, decide: Callable[[dict[str, App]], App]) -> App:
        app = await self._writer.transact(apps.change, decide)
        await self._config.refresh()
        return app


def _added(known: dict[str, App], new: App) -> App:
    before = known.get(new.name, App(new.name, "", ""))
    if before.created_at == new.created_at:  # this very change, repeated after a lost answer
        return before
    if before.key:
        raise Refusal(pb.REASON_INVALID_VALUE, f"the app {new.name} exists already", "name")
    if before.has_records_to_delete:
        message = f"the records of the last app {new.name} are still being deleted; try later"
        raise Refusal(pb.REASON_INVALID_VALUE, message, "name")
    keys = {app.key: app.name for app in known.values() if app.key}
    if new.key in keys:
        raise Refusal(pb.REASON_INVALID_VALUE, f"the app {keys[new.key]} has that key", "key")
    if len(keys) >= _MOST_APPS:
        raise Refusal(pb.REASON_TOO_LARGE, f"a gateway has {_MOST_APPS:,} apps at most")
    return App(new.name, new.key, new.created_at, before.deleted_at)
