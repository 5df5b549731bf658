"""Finds what is private in a text, whatever its key."""

from __future__ import annotations

import re

from . import urls
from .disguises import undisguised
from .keys import meaning
from .rulebook import rulebook

URL_SECRET = "url_secret"

# The value is only looked at, so that it can be the next name: env=TOKEN=abc.
_ASSIGNMENT = re.compile(
    r"""(?<![\w.-]) (?P<name> [\w.-]{2,64} )
        (?P<sign> ["'\]]{0,2} \s{0,4} (?: => | := | = | :(?!:) ) \s{0,4} | [ ] | > )
        (?= ["']? (?P<value> [^\s"',;&)}<=]{1,64} ) )""",
    re.VERBOSE,
)
_MAY_ASSIGN = re.compile(r"[=:>]|--")
_LOWER_CASE_WORDS = re.compile(r"[a-z_.:/-]*")


def scrubbed(text: str, topics: frozenset[str]) -> tuple[str | None, str | None]:
    """What may be kept of the text, and the rule that took the rest. `topics` are its key's."""
    kept = urls.without_secrets(text) if "://" in text else text
    if kept is None:
        return None, URL_SECRET
    rule = _private_shape(kept, topics)
    if not rule and (plain := undisguised(kept)) != kept:
        hides_secret = urls.without_secrets(plain) != plain
        rule = URL_SECRET if hides_secret else _private_shape(plain, topics)
    if rule:
        return None, rule
    return kept, None if kept == text else URL_SECRET


def _private_shape(text: str, topics: frozenset[str]) -> str | None:
    parts = {"text": text, "prose": text, "urls": ""}
    if "://" in text:
        parts |= {"prose": urls.URL.sub(" ", text), "urls": " ".join(urls.URL.findall(text))}
    has = text.lower().__contains__
    for name, pattern, needs, within, spared_under in rulebook().shapes:
        if needs and not any(map(has, needs)):
            continue
        if pattern.search(parts[within]) and topics.isdisjoint(spared_under):
            return name
    if _MAY_ASSIGN.search(text) and any(map(_assigns_secret, _ASSIGNMENT.finditer(text))):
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
