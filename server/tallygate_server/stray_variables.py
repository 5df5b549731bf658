"""`TALLYGATE_*` variables that are no setting, and the settings that they were likely meant for.

A stray variable earns a warning, since a deployment may have variables of its own. It stops only a
command that changes a database, and only if it may have been meant to choose that database.
"""

import os
import re
from collections.abc import Mapping
from difflib import SequenceMatcher
from typing import NamedTuple

from tallygate_server.settings import FIELDS, Settings, SettingsError

_PREFIX = "TALLYGATE_"
_KNOWN = (*FIELDS, "config")
# Kubernetes adds these for every service whose name starts with tallygate. The last are the tests'.
_EXPECTED = re.compile(
    r"(\w+_)?(service_host|service_port(_\w+)?|port_\d+_(tcp|udp|sctp)(_\w+)?)|test_\w+"
)
_KUBERNETES_LINK = re.compile(r"(tcp|udp|sctp)://")
_DATABASE_URL = re.compile(r"(postgres\w*|sqlite)(\+\w+)?://")
# How alike two names must be for one to be taken for a slip of the other, or for a guess at it.
_SLIP, _GUESS = 0.85, 0.7


class Stray(NamedTuple):
    variable: str
    nearest: str  # the name of a setting
    likeness: float

    def __str__(self) -> str:
        return f"{self.variable} is not a setting; the nearest is {_PREFIX}{self.nearest.upper()}"


def find_strays(environ: Mapping[str, str] = os.environ) -> list[Stray]:
    known = {_PREFIX + name.upper() for name in _KNOWN}
    return [
        _matched(variable, value)
        for variable, value in sorted(environ.items())
        if variable.startswith(_PREFIX) and variable not in known and value
        if not (_EXPECTED.fullmatch(_name(variable)) or _KUBERNETES_LINK.match(value))
    ]


def require_certain_database(
    settings: Settings, flags: Mapping[str, object] = {}, environ: Mapping[str, str] = os.environ
) -> None:
    """Raise if, spelled right, a stray variable could have chosen another database."""
    if flags.get("database_url"):
        return
    choosing = {"database_url", "config"} | (set() if settings.database_url else {"data_dir"})
    for stray in find_strays(environ):
        meant, real_value = stray.nearest, environ.get(_PREFIX + stray.nearest.upper())
        if flags.get(meant) or real_value == environ[stray.variable]:
            continue
        is_only_choice = not (real_value or settings.database_url)
        if meant in choosing and stray.likeness >= (_GUESS if is_only_choice else _SLIP):
            raise SettingsError(
                f"{stray}. Nothing was changed, since this may be the wrong database."
                " Rename or unset the variable, or give --database-url"
            )


def _name(variable: str) -> str:
    return variable.removeprefix(_PREFIX).lower()


def _matched(variable: str, value: str) -> Stray:
    likeness = {name: SequenceMatcher(None, _name(variable), name).ratio() for name in _KNOWN}
    if _DATABASE_URL.match(value):  # as under TALLYGATE_DB or TALLYGATE_DSN
        return Stray(variable, "database_url", max(likeness["database_url"], _GUESS))
    nearest = max(likeness, key=likeness.__getitem__)
    return Stray(variable, nearest, likeness[nearest])
