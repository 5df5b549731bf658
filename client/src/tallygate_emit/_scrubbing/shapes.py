"""Finds what is private in a text, whatever its key."""

from __future__ import annotations

import re
import string
from functools import lru_cache
from typing import NamedTuple

from . import urls
from .disguises import MAY_BE_DISGUISED, undisguised
from .keys import meaning
from .rulebook import ShapeRule, rulebook

URL_SECRET = "url_secret"
CACHED = 4096
LONGEST_CACHED = 256

_OUTLINE = bytes.maketrans(
    f"{string.ascii_uppercase}123456789".encode(), f"{string.ascii_lowercase}000000000".encode()
)

# The value is only looked at, so that it can be the next name: env=TOKEN=abc.
_ASSIGNMENT = re.compile(
    r"""(?<![\w.-]) (?P<name> [\w.-]{2,64} )
        (?P<sign> ["'\]]{0,2} \s{0,4} (?: => | := | = | :(?!:) ) \s{0,4} | [ ] | > )
        (?= ["']? (?P<value> [^\s"',;&)}<=]{1,64} ) )""",
    re.VERBOSE,
)
_MAY_ASSIGN = re.compile(r"[=:>]|--")
_LOWER_CASE_WORDS = re.compile(r"[a-z_.:/-]*")


class _Search(NamedTuple):
    """What is worth looking for in a text."""

    rules: tuple[ShapeRule, ...]
    assignments: bool
    disguises: bool


def scrubbed(text: str, topics: frozenset[str]) -> tuple[str | None, str | None]:
    """What may be kept of the text, and the rule that took the rest. `topics` are its key's."""
    kept = urls.without_secrets(text) if "://" in text else text
    if kept is None:
        return None, URL_SECRET
    search = _search_for(kept)
    rule = _private_shape(kept, search, topics)
    if not rule and search.disguises and (plain := undisguised(kept)) != kept:
        hides_secret = urls.without_secrets(plain) != plain
        rule = URL_SECRET if hides_secret else _private_shape(plain, _search_for(plain), topics)
    if rule:
        return None, rule
    return kept, None if kept == text else URL_SECRET


def _search_for(text: str) -> _Search:
    """Texts that differ only in their digits, as a program's messages do, share the answer."""
    outline = text.encode(errors="replace").translate(_OUTLINE)
    return (_planned_cached if len(outline) <= LONGEST_CACHED else _planned)(outline)


def _planned(outline: bytes) -> _Search:
    text = outline.decode()
    has, unbroken = text.__contains__, max(map(len, text.split(" ")))
    rules = (
        rule
        for rule in rulebook().shapes
        if unbroken >= rule.unbroken and (not rule.needs or any(map(has, rule.needs)))
    )
    return _Search(
        tuple(rules), bool(_MAY_ASSIGN.search(text)), bool(MAY_BE_DISGUISED.search(text))
    )


_planned_cached = lru_cache(CACHED)(_planned)


def _private_shape(text: str, search: _Search, topics: frozenset[str]) -> str | None:
    parts = {"text": text, "prose": text, "urls": ""}
    if "://" in text:
        parts |= {"prose": urls.URL.sub(" ", text), "urls": " ".join(urls.URL.findall(text))}
    for rule in search.rules:
        if topics.isdisjoint(rule.spared_under) and rule.pattern.search(parts[rule.within]):
            return rule.name
    if search.assignments and any(map(_assigns_secret, _ASSIGNMENT.finditer(text))):
        return "assignment"
    return None


def _assigns_secret(found: re.Match[str]) -> bool:
    name, sign, value = found.groups()
    if not value.strip("*"):
        return False
    if sign == " " and (not name.startswith("--") or value.startswith("-")):
        return False
    if sign == ">" and not found.string.endswith("<", 0, found.start()):
        return False
    if sign == ":" and _LOWER_CASE_WORDS.fullmatch(value):  # a name such as password:reset
        return False
    rule = meaning(name).rule_against(value.rstrip("."))
    # Outside JSON, a colon is mostly punctuation: "file: not found".
    return rule == "credential" if sign.strip() == ":" else rule is not None
