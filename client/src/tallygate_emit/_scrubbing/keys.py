"""What a key's words say about its value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from operator import add
from typing import NamedTuple

from .rulebook import KeyRule, Rulebook, rulebook

_WORD = re.compile(r"[A-Z]+s?(?![a-z])|[A-Z]?[a-z]+|[^\x00-\x7f]+")
_NOT_ALPHANUMERIC = re.compile(r"[\W_]+")
_AMOUNT = re.compile(r"\d{1,9}(?:\.\d{1,9})?")
_SMALL_NUMBER = re.compile(r"\d{1,5}")
_LONGEST_KEY = 128
_LONGEST_WORD = 24
_SHORTEST_PART = 2
_MOST_COUNTS = 4


class Meaning(NamedTuple):
    rules: tuple[KeyRule, ...]
    counts: bool  # whether a number under the key is an amount
    topics: frozenset[str]

    def rule_against(self, value: object) -> str | None:
        """The rule by which this value is private under the key, if there is one."""
        for rule in self.rules:
            if self._is_private(value, rule):
                return rule.name
        return None

    def _is_private(self, value: object, rule: KeyRule) -> bool:
        if isinstance(value, str):
            if value[:_LONGEST_WORD].lower() in rulebook().words["harmless_values"]:
                return False
            if self.counts and _AMOUNT.fullmatch(value):
                return False
            if not rule.numbers and _SMALL_NUMBER.fullmatch(value):  # input=5
                return False
            return rule.when is None or rule.when.search(value) is not None
        if isinstance(value, (int, float)):
            return rule.numbers and not self.counts and not isinstance(value, bool)
        if isinstance(value, dict):  # {"tokens": {"input": 5}} is a set of counts
            return any(self._is_private(member, rule) for member in value.values())
        if isinstance(value, list):
            if rule.when:
                return rule.when.search(_joined(value)) is not None
            # Many numbers may be the tokens of a text.
            return len(value) > _MOST_COUNTS or any(self._is_private(item, rule) for item in value)
        return False


def spelling(key: str) -> str:
    """The same for apiKey, api_key and API-KEY."""
    return _NOT_ALPHANUMERIC.sub("", key).lower()


def meaning(key: str) -> Meaning:
    """Of a longer key only the end is read, which is what names the value."""
    return _meaning(key[-_LONGEST_KEY:])


@lru_cache(4096)
def _meaning(key: str) -> Meaning:
    book = rulebook()
    words = [part for word in _WORD.findall(key) for part in _unglued(word.lower(), book)]
    if "for" in words[1:]:  # tokenForUpload is a token
        words = words[: words.index("for", 1)]
    topics = frozenset(name for name, own in book.topics.items() if not own.isdisjoint(words))
    terms = {*words, *map(add, words, words[1:]), *map("".join, zip(words, words[1:], words[2:]))}
    if (
        terms.isdisjoint(book.private_terms)
        or words[0] in book.words["asking"]
        or _ends_in(words, book.words["harmless"])
    ):
        return Meaning((), False, topics)
    describes = words[-1] in book.words["describing"]
    rules, named_last = [], False
    for rule in book.keys:
        if "".join(words) in rule.whole or _is_about(words, rule, terms):
            rules.append(rule)
            named_last = True
        elif not describes and not terms.isdisjoint(rule.anywhere):
            rules.append(rule)
    plural = words[-1].endswith("s") and not words[-1].endswith("ss")
    counts = plural or not named_last or not book.words["counting"].isdisjoint(words)
    return Meaning(tuple(rules), counts, topics)


def _unglued(word: str, book: Rulebook) -> Sequence[str]:
    """username as user and name, and dbpassword as db and password."""
    known, endings = book.known_words, book.words["endings"]
    if len(word) > _LONGEST_WORD or word in known:
        return (word,)
    for cut in range(_SHORTEST_PART, len(word) - _SHORTEST_PART + 1):
        first, second = word[:cut], word[cut:]
        if second in endings or (second in known and first in known):
            return first, second
    return (word,)


def _ends_in(words: list[str], terms: frozenset[str]) -> bool:
    return words[-1] in terms or "".join(words[-2:]) in terms or "".join(words[-3:]) in terms


def _is_about(words: list[str], rule: KeyRule, terms: set[str]) -> bool:
    """Whether the key ends in one of the rule's terms, but for carriers."""
    if terms.isdisjoint(rule.last) and terms.isdisjoint(rule.anywhere):
        return False
    while not (_ends_in(words, rule.last) or _ends_in(words, rule.anywhere)):
        if len(words) == 1 or words[-1] not in rule.carriers:
            return False
        words = words[:-1]
    return True


def _joined(items: list[object]) -> str:
    return " ".join(item for item in items if isinstance(item, str))
