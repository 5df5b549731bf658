"""The retention in force. It is stored in the database, and only a given setting changes it."""

import logging
from datetime import datetime, timedelta
from typing import get_args

from tallygate_server import logs
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.kinds.declaration import RecordKind
from tallygate_server.settings import FIELDS, Settings
from tallygate_server.store import config as stored_config
from tallygate_server.store.database import Database
from tallygate_server.store.tables import Table
from tallygate_server.store.upkeep import finding
from tallygate_server.store.writing.writer import Writer

_SETTINGS = {kind.retention_setting: FIELDS[kind.retention_setting] for kind in KINDS}
# A gateway that was stopped for an upgrade holds records a little past their time.
_LONGEST_USUAL_STOP = timedelta(days=1)


class Retention:
    def __init__(
        self, settings: Settings, database: Database, writer: Writer, config: LiveConfig
    ) -> None:
        self._database = database
        self._writer = writer
        self._config = config
        self._given: dict[str, int] = {
            name: getattr(settings, name) for name in _SETTINGS if settings.was_given(name)
        }
        self._has_stored_given = False
        # Not stored, since a start that forgets it deletes nothing.
        self.history_days = settings.history_retention_days
        self._announced: dict[str, int | None] = {}

    def days(self, kind: RecordKind) -> int | None:
        """None while it is not known, and then no record of the kind may be purged."""
        return self._days(kind.retention_setting)

    def days_or_default(self, table: Table) -> int:
        """For a reader: records are kept at least this long."""
        (name,) = (kind.retention_setting for kind in KINDS if kind.table is table)
        return self._days(name) or int(_SETTINGS[name].default)

    async def settle(self, now: datetime) -> list[str]:
        """Store what is not stored yet. Return a sentence for each setting that must be given."""
        await self._config.refresh()
        if self._given and not self._has_stored_given:
            given = {_key(name): days for name, days in self._given.items()}
            await self._writer.transact(stored_config.update, given)
            await self._config.refresh()
        self._has_stored_given = True
        doubts = []
        for name in _SETTINGS:
            if self._days(name) is None and (doubt := await self._store_default(name, now)):
                logs.event(logging.WARNING, doubt)
                doubts.append(doubt)
        self._announce()
        return doubts

    def _days(self, name: str) -> int | None:
        if name in self._given and not self._has_stored_given:
            return self._given[name]
        return self._config.stored.get(_key(name))

    async def _store_default(self, name: str, now: datetime) -> str | None:
        """Unless the records show a longer setting, which the first release did not store."""
        default, longest = _SETTINGS[name].default, get_args(_SETTINGS[name].type)[1].le
        for kind in KINDS:
            if kind.retention_setting == name and default < longest:
                earliest = await self._database.scan(finding.earliest_receipt, kind.table)
                age = now - datetime.fromisoformat(earliest) if earliest else timedelta()
                if age > timedelta(default) + _LONGEST_USUAL_STOP:
                    return (
                        f"{kind.table.name} holds records of {age.days} days ago, past the default"
                        f" of {default}. None is purged until a core is started with {name}."
                    )
        await self._writer.transact(stored_config.add_missing, {_key(name): default})
        await self._config.refresh()
        return None

    def _announce(self) -> None:
        in_force = {name: self._days(name) for name in _SETTINGS}
        if in_force == self._announced:
            return
        self._announced = in_force
        logs.event(logging.INFO, "retention in force", days=in_force)
        for name, days in self._given.items():
            if in_force[name] != days:
                message = f"{name} is {days} here, but a core started since set {in_force[name]}"
                logs.event(logging.WARNING, message)


def _key(name: str) -> str:
    return f"retention.{name}"
