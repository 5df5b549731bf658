"""Which alerts are firing, which have cleared, and which notices are owed. No I/O happens here.

A ledger is stored as JSON, which later releases must be able to read: give a new field a default.
"""

import hashlib
from datetime import datetime, timedelta
from typing import NamedTuple

import msgspec

from tallygate_server.core.alerts.condition import Condition, Findings

# The subject of the one alert that stands for all that a condition may not raise today.
HELD_BACK = "(held back)"

_DAY = timedelta(days=1)
_MOST_RAISED_A_DAY = 5
_RELAPSE_WITHIN = timedelta(days=3)
_PATIENCE_PER_RELAPSE = 4
_KEPT_FOR = timedelta(days=30)
_MOST_KEPT = 60

_LEASE = timedelta(seconds=30)  # well over the time that one post may take
_FIRST_RETRY = timedelta(seconds=5)
_LONGEST_RETRY = timedelta(minutes=10)


class Alert(msgspec.Struct, omit_defaults=True):
    condition: str
    subject: str
    text: str
    raised_at: datetime
    calm_since: datetime | None = None
    cleared_at: datetime | None = None
    cleared_text: str = ""
    # A core with a webhook saw it fire. Setting a webhook brings no news of what is over.
    is_for_webhook: bool = False
    notices_sent: int = 0

    @property
    def id(self) -> str:
        named = msgspec.json.encode([self.condition, self.subject, self.raised_at])
        return hashlib.sha256(named).hexdigest()[:16]

    @property
    def has_unsent_notice(self) -> bool:
        return self.is_for_webhook and self.notices_sent < (2 if self.cleared_at else 1)

    def is_old_news(self, now: datetime) -> bool:
        return self.cleared_at is not None and now - self.cleared_at > _DAY


class Notice(NamedTuple):
    alert: Alert
    is_clearing: bool
    at: datetime


class Ledger(msgspec.Struct, omit_defaults=True):
    alerts: list[Alert] = []  # oldest first
    # No core posts before this time. It is both one core's lease and the pause after a failure.
    next_post_at: datetime | None = None
    failures: int = 0  # in a row
    last_failure: str = ""

    @classmethod
    def decode(cls, text: str | bytes) -> "Ledger":
        """A damaged ledger starts afresh: an alert told twice is better than none ever again."""
        try:
            return msgspec.json.decode(text, type=cls)
        except (msgspec.MsgspecError, UnicodeError):
            return cls()

    def encode(self) -> bytes:
        return msgspec.json.encode(self)

    def firing(self, condition: str) -> dict[str, Alert]:
        return {a.subject: a for a in self.alerts if a.condition == condition and not a.cleared_at}

    def record(
        self, condition: Condition, findings: Findings, now: datetime, *, has_webhook: bool
    ) -> None:
        firing = self.firing(condition.name)
        findings = self._within_allowance(condition.name, findings, now)
        for subject, text in findings.items():
            if subject not in firing:
                firing[subject] = Alert(condition.name, subject, text, now)
                self.alerts.append(firing[subject])
        for subject, alert in firing.items():
            alert.is_for_webhook |= has_webhook
            alert.calm_since = None if subject in findings else alert.calm_since or now
            if alert.calm_since and now - alert.calm_since >= self._calm_needed(condition, alert):
                alert.cleared_at = now
                alert.cleared_text = (
                    f"No more {condition.name} alerts are held back."
                    if subject == HELD_BACK
                    else condition.cleared(subject)
                )
        self._forget_the_old(now)

    def owed(self, now: datetime) -> Notice | None:
        """The oldest notice that has yet to be delivered."""
        notices = (
            Notice(alert, True, alert.cleared_at)
            if alert.notices_sent and alert.cleared_at
            else Notice(alert, False, alert.raised_at)
            for alert in self.alerts
            if alert.has_unsent_notice and not alert.is_old_news(now)
        )
        return min(notices, key=lambda notice: notice.at, default=None)

    def lease(self, now: datetime) -> Notice | None:
        """The notice to post now, if any. No other core gets one until `settle`, or for a while."""
        # A longer wait than any that is ever set means that the clock was put back.
        if self.next_post_at and now < self.next_post_at <= now + 2 * _LONGEST_RETRY:
            return None
        if notice := self.owed(now):
            self.next_post_at = now + _LEASE
        return notice

    def settle(self, notice: Notice, failure: str, now: datetime) -> None:
        """`failure` is empty if the receiver took the notice."""
        if failure:
            pause = _FIRST_RETRY * 2 ** min(self.failures, 10)
            self.next_post_at = now + min(pause, _LONGEST_RETRY)
            self.failures, self.last_failure = self.failures + 1, failure
            return
        self.next_post_at, self.failures, self.last_failure = None, 0, ""
        for alert in self.alerts:
            if alert.id == notice.alert.id:
                alert.notices_sent = max(alert.notices_sent, 2 if notice.is_clearing else 1)

    def hurry(self, now: datetime) -> None:
        """Cut a long pause short, but not so far that another core's lease could be broken."""
        if self.next_post_at:
            self.next_post_at = min(self.next_post_at, now + _LEASE)

    def _within_allowance(self, condition: str, findings: Findings, now: datetime) -> Findings:
        """Clients choose some subjects, such as versions, and must not flood the channel."""
        firing = self.firing(condition)
        new = [subject for subject in findings if subject and subject not in firing]
        raised_today = sum(
            alert.condition == condition
            and alert.subject != HELD_BACK
            and now - alert.raised_at < _DAY
            for alert in self.alerts
        )
        if not (surplus := new[max(0, _MOST_RAISED_A_DAY - raised_today) :]):
            return findings
        allowed = {subject: text for subject, text in findings.items() if subject not in surplus}
        summary = f"Further {condition} alerts are held back, {len(surplus):,} so far. The first:"
        return allowed | {HELD_BACK: f"{summary} {findings[surplus[0]]}"}

    def _calm_needed(self, condition: Condition, alert: Alert) -> timedelta:
        """What keeps coming back must stay away ever longer, so that nothing can flap."""
        relapses = sum(
            (earlier.condition, earlier.subject) == (alert.condition, alert.subject)
            and earlier.cleared_at is not None
            and alert.raised_at - earlier.cleared_at < _RELAPSE_WITHIN
            for earlier in self.alerts
        )
        needed: timedelta = condition.clear_after * _PATIENCE_PER_RELAPSE ** min(relapses, 8)
        return min(needed, _DAY)

    def _forget_the_old(self, now: datetime) -> None:
        cleared = sorted((a.cleared_at, a.id) for a in self.alerts if a.cleared_at)
        kept = {alert_id for at, alert_id in cleared[-_MOST_KEPT:] if now - at < _KEPT_FOR}
        self.alerts = [alert for alert in self.alerts if not alert.cleared_at or alert.id in kept]
