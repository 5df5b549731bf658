"""What is asked of a report, and what comes back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

PERIODS = ("hour", "day", "week", "month")
PROPERTY = "props."


class Filter(NamedTuple):
    """A record passes if it has one of the wanted values or texts, and no unwanted value.

    None stands for "has no value". With nothing wanted, everything is.
    """

    field: str
    equal: tuple[str | None, ...] = ()
    containing: tuple[str, ...] = ()
    unequal: tuple[str | None, ...] = ()


class Mark(NamedTuple):
    """Within it are the records that are dated up to a day and were received before a time."""

    last_day: str
    received_before: str


@dataclass(frozen=True)
class Query:
    since: str
    until: str
    by: tuple[str, ...] = ()
    filters: tuple[Filter, ...] = ()
    stats: tuple[str, ...] = ()  # each written props.KEY
    limit: int = 0
    until_time: str = ""  # HH:MM:SS, the last second of `until` that counts
    steps: tuple[str, ...] = ()
    # These two are for history, which must count each record once.
    outside: Mark | None = None
    received_before: str = ""


class Group(NamedTuple):
    """A row of a report: the values of `Query.by`, and then the figures."""

    key: tuple[str | None, ...]
    figures: Sequence[Any]
    # Whether it holds all the groups beyond the limit. The dimensions folded into it are None.
    is_rest: bool = False
    # Whether it is about a span of time that is not over when the range ends.
    is_partial: bool = False


class Share(float):
    """A figure from 0 to 1, as opposed to a plain number."""


class TooManyRows(Exception):
    """The answer would not fit in memory or in a message."""
