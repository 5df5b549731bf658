"""Limits how many distinct event names an app may use in a day of receipt.

On one core the limit is exact. Cores share their names through the database once a second, so
in the second in which an app reaches its limit, each core may still admit names of its own.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable

from tallygate_server.store import apps
from tallygate_server.store.database import Database
from tallygate_server.store.writing.writer import Writer


class NameLimit:
    def __init__(
        self, database: Database, writer: Writer, most: int, today: Callable[[], str]
    ) -> None:
        self._database = database
        self._writer = writer
        self._most = most
        self._sharing = asyncio.Lock()
        self._today = today
        self._day = ""
        self._used: defaultdict[str, set[str]] = defaultdict(set)
        self._unsaved: set[tuple[str, str]] = set()
        self._count_read = 0  # how many names the database had for the day when they were last read

    def admits(self, day: str, app: str, name: str) -> bool:
        if day != self._day:
            self._begin(day)
        used = self._used[app]
        if name not in used:
            if len(used) >= self._most:
                return False
            used.add(name)
            self._unsaved.add((app, name))
        return True

    def forget(self, app: str) -> None:
        self._used.pop(app, None)
        self._unsaved = {pair for pair in self._unsaved if pair[0] != app}

    async def save(self) -> None:
        if saving := set(self._unsaved):
            await self._writer.transact(apps.add_names, self._day, saving)
            self._unsaved -= saving

    async def share(self) -> None:
        """Save the names that this core has admitted, and learn those of all others."""
        async with self._sharing:
            if (day := self._today()) != self._day:
                self._begin(day)
            await self.save()
            count = await self._database.look_up(apps.count_names, day)
            if count == self._count_read:
                return
            saved = await self._database.look_up(apps.names_of, day)
            if day == self._day:
                self._used, self._count_read = defaultdict(set), count
                for app, name in (*saved, *self._unsaved):
                    self._used[app].add(name)

    def _begin(self, day: str) -> None:
        self._day, self._used, self._unsaved, self._count_read = day, defaultdict(set), set(), 0
