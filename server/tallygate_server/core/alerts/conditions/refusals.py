"""A client version starts being refused.

The database counts refusals by the day. Their rise from one check to the next gives the hour.
"""

from collections import Counter, deque
from datetime import datetime, timedelta

from tallygate_server.core.alerts.condition import Condition, Findings, Firing, inert
from tallygate_server.store import arrivals
from tallygate_server.store.counts import Key
from tallygate_server.store.database import Database

_WINDOW = timedelta(hours=1)
_FEWEST = 5
_SHARE_TO_RAISE = 1 / 1000
_SHARE_TO_HOLD = 1 / 2000
_NOT_THE_CLIENTS_FAULT = ("overloaded", "unavailable", "disk_full", "internal")


def version_refused(database: Database) -> Condition:
    return Condition(
        name="version_refused",
        find=_Refusals(database).find,
        cleared=lambda subject: f"{_named(subject)} is no longer being refused.",
        every_sec=15,
        clear_after=timedelta(minutes=15),
    )


class _Refusals:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._totals: Counter[Key] | None = None
        self._rises: deque[tuple[datetime, Counter[Key]]] = deque()
        self._in_window: Counter[Key] = Counter()

    async def find(self, now: datetime, firing: Firing) -> Findings:
        yesterday = f"{now - timedelta(days=1):%Y-%m-%d}"
        totals = await self._database.scan(arrivals.outcomes_since, yesterday)
        rise = Counter[Key]() if self._totals is None else totals - self._totals
        self._totals = totals
        self._rises.append((now, rise))
        self._in_window += rise
        while now - self._rises[0][0] > _WINDOW:
            self._in_window -= self._rises.popleft()[1]

        of_route: Counter[str] = Counter()
        causes: dict[str, Counter[Key]] = {subject: Counter() for subject in map(_subject, rise)}
        for key, count in self._in_window.items():
            of_route[key.route] += count
            if (subject := _subject(key)) and subject in causes:
                causes[subject][key._replace(day="", value="")] += count
        causes.pop("", None)

        findings = {}
        # The worst come first, since only so many alerts are raised in a day.
        for subject, own in sorted(causes.items(), key=lambda each: -each[1].total()):
            commonest, count = own.most_common(1)[0][0], own.total()
            share = count / of_route[commonest.route]
            is_new_trouble = count >= _FEWEST and share >= _SHARE_TO_RAISE
            if is_new_trouble or (subject in firing and share >= _SHARE_TO_HOLD):
                field = f" in {inert(commonest.field)}" if commonest.field else ""
                findings[subject] = (
                    f"{_named(subject)} is being refused: {count:,} times in the last hour,"
                    f" most often for {commonest.reason}{field}."
                )
        return findings


def _subject(key: Key) -> str:
    """Empty for a count that is no refusal of a version."""
    is_refusal = key.outcome == "rejected" and key.reason not in _NOT_THE_CLIENTS_FAULT
    return f"{key.route} {key.client_version}" if is_refusal and key.client_version else ""


def _named(subject: str) -> str:
    route, _, version = subject.partition(" ")
    return f'Client version "{inert(version)}" on {route}'
