"""Turns a caller's values into JSON that may leave, by the same rules as the gateway's."""

from __future__ import annotations

import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

from tallygate_emit import _scrubbing
from tallygate_emit._endpoint import is_web_url
from tallygate_emit._process import never_raises

_LONGEST_LABEL = 128
_MOST_LEVELS = 16
PLAIN_WORD = re.compile(r"[\w.:-]{1,128}")
_BROKEN_CHARACTER = re.compile("[\0\ud800-\udfff]")

_SCRUBBER = _scrubbing.Scrubber()
_SPARING_COMMANDS = _scrubbing.Scrubber(commands=True)


@never_raises()
def label(value: object, longest: int = _LONGEST_LABEL, *, field: str = "") -> str | None:
    """A version, a step or the like as short text. None if it is empty, private or no text."""
    value = value.value if isinstance(value, Enum) else value
    if type(value) in (int, float):
        value = str(value)
    if not isinstance(value, str):
        return None
    return _SCRUBBER.text(_repaired(value.strip()), field, longest)[0] or None


def error_type(error: object) -> str | None:
    """The name of an exception's class, or a code. More than one word is a message, and goes."""
    kind = type(error) if isinstance(error, BaseException) else error
    word = kind.__name__ if isinstance(kind, type) else label(kind) or ""
    return word if PLAIN_WORD.fullmatch(word) else None


@never_raises()
def base_url(url: str) -> str | None:
    """An http(s) URL with no userinfo, query or fragment."""
    base = _scrubbing.base_url(_repaired(url))
    return base if base and is_web_url(base) else None


def scrubbed(members: Mapping[Any, object], *, commands: bool = False) -> dict[str, Any]:
    """Filters at every depth. With `commands`, a lone /word such as /help is no path."""
    return (_SPARING_COMMANDS if commands else _SCRUBBER).members(_as_object(members, ()), [])


def _as_object(members: Mapping[Any, object], above: tuple[int, ...]) -> dict[str, Any]:
    named = ((str(key) if type(key) is int else key, value) for key, value in list(members.items()))
    return {_repaired(key): _as_json(value, above) for key, value in named if isinstance(key, str)}


@never_raises()
def _as_json(value: object, above: tuple[int, ...]) -> object:
    """None for what JSON cannot hold, which then costs nothing else."""
    value = value.value if isinstance(value, Enum) else value
    if isinstance(value, str):
        return _repaired(value)
    if isinstance(value, (int, float)):
        return value
    if id(value) in above or len(above) >= _MOST_LEVELS:
        return None
    above = (*above, id(value))
    if isinstance(value, Mapping):
        return _as_object(value, above)
    if isinstance(value, (list, tuple, set, frozenset)):
        items = (_as_json(item, above) for item in value)
        return [item for item in items if item is not None]
    return None


def _repaired(text: str) -> str:
    return _BROKEN_CHARACTER.sub("\ufffd", text)
