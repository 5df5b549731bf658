"""How a stored item differs from what was sent, in a form that is safe to show and to count."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.privacy.scrubbing import Scrubber

WITHHELD = "(withheld)"
OFF_ALLOWLIST = "off_allowlist"
TOO_LONG = "too_long"
_OTHER = "(other)"
_MOST_NAMED_FIELDS = 24
_MOST_LEVELS = 3
_LONGEST_SHOWN = 40
_LONGEST_JUDGED = 200

_PLAIN_VALUE = re.compile(r"[\w .+-]*")
_ID_LIKE = re.compile(r"(\d+\.){3}\d|[0-9a-f-]{12}|[a-z0-9]{20}|tg[acs]_", re.IGNORECASE)
_PLAIN_KEY = re.compile(r"(?!.*\d{4})[A-Za-z_$][A-Za-z0-9_$.-]{0,39}")
_SHAPES = Scrubber()


class Change(NamedTuple):
    field: str  # as the JSON contract names it, with no key in it that could be private
    rule: str  # from a closed list
    value: str = ""  # only of a value that was off an allowlist

    @property
    def outcome(self) -> str:
        """What it is counted as in `rejections`."""
        return "bucketed" if self.rule == OFF_ALLOWLIST else "scrubbed"


# The changes to one item. Rules append to the list that they are given.
Changes = list[Change]


def note_removal(changes: Changes, field: str, keys: Sequence[str], rule: str) -> None:
    """Note a change under the client's own `keys` within `field`. An item's list stays short."""
    if len(changes) < _MOST_NAMED_FIELDS:
        shown = [_shown_key(key[:_LONGEST_JUDGED]) for key in keys[:_MOST_LEVELS]]
    else:
        shown = [_OTHER]
    if (change := Change(".".join([field, *shown]), rule)) not in changes:
        changes.append(change)


def listed_in(result: pb.Result, changes: Changes) -> pb.Result:
    if not changes:
        return result
    listing = pb.Result(changes=[pb.Change(field=each.field, rule=each.rule) for each in changes])
    listing.MergeFrom(result)
    return listing


def sample(value: str) -> str:
    """A client's value, fit to be shown: a short plain word, or else nothing of it."""
    return _sample(value[: 2 * _LONGEST_JUDGED].strip()[:_LONGEST_JUDGED])


@lru_cache(1024)
def _sample(value: str) -> str:
    plain = _PLAIN_VALUE.fullmatch(value) and not _ID_LIKE.search(value)
    return value[:_LONGEST_SHOWN] if plain and _has_no_shape(value) else WITHHELD


@lru_cache(1024)
def _shown_key(key: str) -> str:
    return key if _PLAIN_KEY.fullmatch(key) and _has_no_shape(key) else WITHHELD


def _has_no_shape(text: str) -> bool:
    return _SHAPES.text(text, "", _LONGEST_JUDGED)[1] is None
