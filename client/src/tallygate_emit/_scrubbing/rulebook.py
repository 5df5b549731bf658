"""Reads rules.ini, whose comments explain each option."""

from __future__ import annotations

import configparser
import pkgutil
import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple


class KeyRule(NamedTuple):
    name: str
    anywhere: frozenset[str]
    last: frozenset[str]
    whole: frozenset[str]
    carriers: frozenset[str]
    numbers: bool
    when: re.Pattern[str] | None


class ShapeRule(NamedTuple):
    name: str
    pattern: re.Pattern[str]
    needs: tuple[str, ...]
    unbroken: int
    within: str
    spared_under: frozenset[str]


class Rulebook(NamedTuple):
    words: dict[str, frozenset[str]]
    topics: dict[str, frozenset[str]]
    keys: list[KeyRule]
    shapes: list[ShapeRule]
    private_terms: frozenset[str]
    known_words: frozenset[str]
    plain: re.Pattern[str]


@cache  # on first use, so that importing the emitter compiles nothing
def rulebook() -> Rulebook:
    file = configparser.ConfigParser(interpolation=None, comment_prefixes=("#",))
    file.read_string((pkgutil.get_data(__name__, "rules.ini") or b"").decode())
    words, topics = (
        {name: _terms(file[section], name) for name in file[section]}
        for section in ("words", "topics")
    )
    keys = [_key_rule(name, section) for name, section in _sections(file, "key")]
    shapes = [_shape_rule(name, section) for name, section in _sections(file, "shape")]
    words |= {name: _with_plurals(words[name]) for name in ("describing", "endings", "harmless")}
    private = frozenset[str]().union(*(rule.anywhere | rule.last | rule.whole for rule in keys))
    known = words["describing"].union(
        words["harmless"], *(rule.anywhere | rule.last | rule.carriers for rule in keys)
    )
    return Rulebook(words, topics, keys, shapes, private, known, _pattern(file["plain"]))


def _sections(
    file: configparser.ConfigParser, wanted: str
) -> Iterator[tuple[str, configparser.SectionProxy]]:
    for title in file.sections():
        kind, _, name = title.partition(":")[0].partition(" ")
        if kind == wanted:
            yield name, file[title]


def _terms(section: configparser.SectionProxy, option: str) -> frozenset[str]:
    return frozenset(section.get(option, "").split())


def _with_plurals(terms: frozenset[str]) -> frozenset[str]:
    return frozenset(term + ending for term in terms for ending in ("", "s", "es"))


def _key_rule(name: str, section: configparser.SectionProxy) -> KeyRule:
    return KeyRule(
        name,
        anywhere=_with_plurals(_terms(section, "anywhere")),
        last=_with_plurals(_terms(section, "last")),
        whole=_terms(section, "whole"),
        carriers=_with_plurals(_terms(section, "carriers")),
        numbers=section.getboolean("numbers", False),
        when=re.compile(section["when"]) if "when" in section else None,
    )


def _shape_rule(name: str, section: configparser.SectionProxy) -> ShapeRule:
    return ShapeRule(
        name,
        pattern=_pattern(section),
        needs=tuple(section.get("needs", "").split()),
        unbroken=section.getint("unbroken", 0),
        within=section.get("within", "text"),
        spared_under=_terms(section, "spared_under"),
    )


def _pattern(section: configparser.SectionProxy) -> re.Pattern[str]:
    choices = "|".join(line for line in section["patterns"].splitlines() if line)
    return re.compile(f"{section.get('start', '')}(?:{choices})", re.VERBOSE)
