"""What a condition declares about itself. To add one, list it in core/alerts/alerting.py."""

import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

# For each subject whose alert is firing, when that was raised.
Firing = Mapping[str, datetime]
# For each subject that is in trouble now, a sentence or two that say so. A condition that is
# about one thing only has the subject "".
Findings = dict[str, str]

_LONGEST_QUOTED = 60
_ACTIVE_IN_CHAT = re.compile(r"[^A-Za-z0-9 ()+._-]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])")
_DOT_OF_A_HOST = re.compile(r"\.(?!\d)|\.(?=\d+\.\d+\.\d)")


@dataclass(frozen=True, kw_only=True)
class Condition:
    name: str
    # It is told what is firing, so that it can hold an alert at a lower threshold than raises one.
    find: Callable[[datetime, Firing], Awaitable[Findings]]
    # What to say of a subject whose alert clears.
    cleared: Callable[[str], str]
    every_sec: float
    # How long a subject must be found without a break, and then stay away.
    raise_after: timedelta = timedelta(0)
    clear_after: timedelta = timedelta(0)


def inert(text: str) -> str:
    """Someone else's text, such that no chat program makes a mention, a link or a style of it.

    Escaping is not enough, since Slack links a bare domain. No domain ends in a number, so
    a version such as 1.2.3 stays as it is.
    """
    return _DOT_OF_A_HOST.sub("[.]", _ACTIVE_IN_CHAT.sub("?", text[:_LONGEST_QUOTED]))
