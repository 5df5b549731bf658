"""Clients spell one thing many ways. Rows keep their spelling, and reports fold them.

The `report_*` views fold them too, so a change here needs a revision that replaces the views.
"""

import re
import string
from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from tallygate_server.store.reports.engine.expressions import lowered
from tallygate_server.store.reports.engine.sources import Dimension
from tallygate_server.store.sql import Expression

OS = {
    "macos": "darwin",
    "mac os x": "darwin",
    "osx": "darwin",
    "win32": "windows",
    "windows_nt": "windows",
}
ARCH = {"x64": "x86_64", "amd64": "x86_64", "aarch64": "arm64"}
METHOD = {"tf": "terraform"}
RUNTIME_NAMES = ("python ", "node ", "node v", "v", "bash ", "java ", "rustc ", "go ", "go")

_DIGITS = re.compile(r"(\d+)", re.ASCII)
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def lower(text: str) -> str:
    """As the databases do it."""
    return text.strip(" ").translate(_ASCII_LOWER)


def upper(text: str) -> str:
    return text.strip().upper()


def folded(column: Expression, spellings: Mapping[str, str]) -> Dimension:
    """In lower case, and by its usual name."""
    spelled = lowered(sa.func.trim(column))
    return Dimension(
        sa.case(dict(spellings), value=spelled, else_=spelled),
        lambda text: spellings.get(lower(text), lower(text)),
    )


def runtime(column: Expression) -> Dimension:
    """The version alone, since some clients put the runtime's name before it and most do not."""

    def fold(text: str) -> str:
        for name in RUNTIME_NAMES:
            start, rest = text[: len(name)], text[len(name) :]
            if start.translate(_ASCII_LOWER) == name and "0" <= rest[:1] <= "9":
                return rest
        return text

    named = (
        (
            (lowered(sa.func.substr(column, 1, len(name))) == name)
            & lowered(sa.func.substr(column, len(name) + 1, 1)).between("0", "9"),
            sa.func.substr(column, len(name) + 1),
        )
        for name in RUNTIME_NAMES
    )
    is_bare = lowered(sa.func.substr(column, 1, 1)).between("0", "9")
    return Dimension(sa.case((is_bare, column), *named, else_=column), fold)


def version_order(version: str) -> tuple[Any, ...]:
    """1.9.0 comes before 1.10.0, and 1.10.0-rc1 between them."""
    release, _, trial = version.partition("-")
    return _numbers_apart(release), not trial, _numbers_apart(trial), version


def _numbers_apart(text: str) -> list[Any]:
    """Texts at the even places and numbers at the odd ones, so that like meets like."""
    parts = _DIGITS.split(text)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]
