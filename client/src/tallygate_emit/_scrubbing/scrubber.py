"""Applies the rules for keys and for shapes to one text, or to JSON of any depth."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from . import keys, shapes, urls
from .rulebook import rulebook
from .shapes import CACHED, LONGEST_CACHED

_LONGEST_SCANNED = 16 * 1024
_LOOK_AHEAD = 1024
_INT64 = 2**63
_TOO_LONG = "too_long"
_COMMAND = frozenset({"command"})

_is_plain_word = re.compile(r"[\w.-]*").fullmatch
_scrubbed_cached = lru_cache(CACHED)(shapes.scrubbed)


class Removal(NamedTuple):
    keys: tuple[str, ...]  # from the outermost inwards. They may be private themselves.
    rule: str


class _Key(NamedTuple):
    stored_as: str
    dropped_by: str | None  # whatever its value
    meaning: keys.Meaning
    holds_base_url: bool


class Scrubber:
    """`drop_keys` always go. `exempt_keys` escape the rules for keys, but not those for shapes.

    With `commands`, a lone /word is taken for a command under any key, and not for a path.
    """

    def __init__(
        self,
        drop_keys: Iterable[str] = (),
        exempt_keys: Iterable[str] = (),
        *,
        commands: bool = False,
    ) -> None:
        self._drop_keys = frozenset(map(keys.spelling, drop_keys))
        self._exempt_keys = frozenset(map(keys.spelling, exempt_keys))
        self._topics = _COMMAND if commands else frozenset()
        self._key_cached = lru_cache(CACHED)(self._read_key)
        # The topics of the keys seen so far that no rule is about.
        self._ordinary_keys: dict[str, frozenset[str]] = {}

    def drops(self, key: str) -> bool:
        return keys.spelling(key) in self._drop_keys

    def text(self, text: str, key: str, longest: int) -> tuple[str | None, str | None]:
        """What may be kept of a field, and the rule that took the rest, by shape alone.

        `key` only tells a version from an address, and the like. The text is cut to `longest`
        after the scan, which reads on far enough to know a secret that the cut would halve.
        """
        if len(text) <= longest:
            return self._text(text, self._key(key))
        kept, rule = self._text(_opening(text, longest), self._key(key))
        return kept and kept[:longest], rule or _TOO_LONG

    def members(
        self, members: dict[str, Any], removals: list[Removal], above: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        """A JSON object without what is private or unstorable. A null is the same as absent."""
        kept, is_plain = {}, rulebook().plain.fullmatch
        for name, value in members.items():
            # Ingest's speed rests on this short way for the usual members.
            if (topics := self._ordinary_keys.get(name)) is not None and (
                (is_plain(value) or _scanned(value, topics) == (value, None))
                if type(value) is str
                else (isinstance(value, (int, float)) and -_INT64 <= value < _INT64)
            ):
                kept[name] = value
                continue
            if value is None:
                continue
            key = self._key(name)
            meaning = _named_beside(members, key) if name == "value" else key.meaning
            if rule := key.dropped_by or (meaning.rules and meaning.rule_against(value)):
                removals.append(Removal((*above, name), rule))
            elif (clean := self._value(value, key, removals, (*above, name))) is not None:
                kept[key.stored_as] = clean
        return kept

    def _value(self, value: Any, key: _Key, removals: list[Removal], at: tuple[str, ...]) -> Any:
        rule = None
        if isinstance(value, str):
            value, rule = self._text(value, key)
        elif isinstance(value, (int, float)):
            if not -_INT64 <= value < _INT64:  # true of NaN as well
                value, rule = None, "out_of_range"
        elif isinstance(value, dict):
            return self.members(value, removals, at)
        elif isinstance(value, list):
            kept = []
            for item in value:
                if (clean := self._value(item, key, removals, at)) is not None or item is None:
                    kept.append(clean)
            return kept
        if rule:
            removals.append(Removal(at, rule))
        return value

    def _text(self, text: str, key: _Key) -> tuple[str | None, str | None]:
        if not key.holds_base_url:
            return _scrubbed(text, key.meaning.topics)
        cut = _base_url_cached if len(text) <= LONGEST_CACHED else _base_url
        return cut(text, key.meaning.topics)

    def _key(self, name: str) -> _Key:
        return self._key_cached(name) if len(name) <= LONGEST_CACHED else self._read_key(name)

    def _read_key(self, name: str) -> _Key:
        meaning, spelling = keys.meaning(name), keys.spelling(name[:_LONGEST_SCANNED])
        rules = () if spelling in self._exempt_keys else meaning.rules
        private_shape = _scrubbed(name, self._topics)[1]
        key = _Key(
            stored_as=_storable(name),
            dropped_by="operator" if spelling in self._drop_keys else private_shape,
            meaning=meaning._replace(rules=rules, topics=meaning.topics | self._topics),
            holds_base_url=spelling.endswith("providerbaseurl"),
        )
        is_special = rules or key.dropped_by or key.holds_base_url or name == "value"
        if not is_special and key.stored_as == name and len(name) <= LONGEST_CACHED:
            if len(self._ordinary_keys) >= CACHED:
                self._key_cached.cache_clear()
                self._ordinary_keys.clear()
            self._ordinary_keys[name] = key.meaning.topics
        return key


def _named_beside(members: dict[str, Any], key: _Key) -> keys.Meaning:
    """In {"name": "password", "value": ...}, the name is the value's real key."""
    name = members.get("name") or members.get("key")
    return keys.meaning(name) if isinstance(name, str) else key.meaning


def _scrubbed(text: str, topics: frozenset[str]) -> tuple[str | None, str | None]:
    return (text, None) if rulebook().plain.fullmatch(text) else _scanned(text, topics)


def _scanned(text: str, topics: frozenset[str]) -> tuple[str | None, str | None]:
    if len(text) > _LONGEST_SCANNED:
        return None, _TOO_LONG
    scan = _scrubbed_cached if len(text) <= LONGEST_CACHED else shapes.scrubbed
    return scan(_storable(text), topics)


def _base_url(text: str, topics: frozenset[str]) -> tuple[str | None, str | None]:
    if len(text) > _LONGEST_SCANNED or (base := urls.base_url(text)) is None:
        return None, "not_a_base_url"
    kept, rule = _scrubbed(base, topics)
    return kept, rule or (shapes.URL_SECRET if len(base) < len(text.strip()) else None)


_base_url_cached = lru_cache(CACHED)(_base_url)


def _opening(text: str, longest: int) -> str:
    """As much of a long text as is scanned. It never ends in what could be half a secret."""
    if len(text) <= longest + _LOOK_AHEAD:
        return text
    opening = text[: longest + _LOOK_AHEAD]
    finished, _, unfinished = opening.rpartition(" ")
    return opening if len(finished) < longest and _is_plain_word(unfinished) else finished


def _storable(text: str) -> str:
    """PostgreSQL cannot store a NUL."""
    return text.replace("\0", "\ufffd")
