"""The condition that a client version is being refused."""

from collections import Counter, defaultdict
from datetime import datetime, timedelta

from tallygate_server.core.alerts.condition import Condition, Findings, Firing, inert
from tallygate_server.store import arrivals
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database

_LEAST_ITEMS = 3
_LATELY = timedelta(minutes=10)
_CALM = timedelta(minutes=50)
# These say nothing about the client's version.
_PASSING_REASONS = ("rate_limited", "overloaded", "unavailable", "disk_full", "internal")


def condition(database: Database) -> Condition:
    async def find(now: datetime, firing: Firing) -> Findings:
        causes: defaultdict[str, Counter[str]] = defaultdict(Counter)
        recent = set()
        for key, items, last_at in await database.scan(arrivals.refused_lately, now):
            is_at_fault = key.outcome == "rejected" and key.reason not in _PASSING_REASONS
            if is_at_fault and key.client_version:
                subject = f"{inert(key.client_version)} on {key.route}"
                causes[subject][key.reason + (f" ({inert(key.field)})" if key.field else "")] += (
                    items
                )
                if last_at >= instant(now - _LATELY):
                    recent.add(subject)
        return {
            subject: f"Client version {subject} is being refused: {counts.total():,} items since"
            f" yesterday began, mostly for {counts.most_common(1)[0][0]}."
            " See tallygate rejections."
            for subject, counts in sorted(causes.items(), key=lambda each: -each[1].total())
            if subject in recent and (subject in firing or counts.total() >= _LEAST_ITEMS)
        }

    return Condition(
        name="version_refused",
        find=find,
        cleared="Client version {} is no longer being refused.".format,
        every_sec=5,
        clear_after=_CALM,
    )
