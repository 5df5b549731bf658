"""Lets a report count fields that it works out first, such as an installation's first day."""

from collections.abc import Callable, Sequence

import sqlalchemy as sa

from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.query import Query
from tallygate_server.store.reports.engine.sources import Source


class Derived(Reader):
    """Gives `counting` the facts that `make` returns for the names of some fields."""

    def __init__(self, reader: Reader, make: Callable[[Sequence[str]], sa.Subquery]) -> None:
        super().__init__(reader.connection, use_rollups=False)
        self._make = make

    def facts(
        self, source: Source, query: Query, names: Sequence[str], *, condensed: bool = False
    ) -> sa.Subquery:
        return self._make(names)
