"""The allowlists of vocabulary.toml, with the operator's additions."""

import textwrap
import tomllib
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

from tallygate_server.core.privacy.changes import OFF_ALLOWLIST, Change, Changes
from tallygate_server.refusal import Refusal
from tallygate_server.settings import SettingsError

UNKNOWN = "unknown"
_LONGEST_VALUE = 64
_LONGEST_LISTING = 600  # each refused item of a call repeats it


class Allowlist:
    def __init__(self, name: str, values: Sequence[str], aliases: Mapping[str, str]) -> None:
        listing = textwrap.shorten(", ".join(dict.fromkeys(values)), _LONGEST_LISTING)
        self.described = f"in the vocabulary {name} ({listing})"
        self._spellings = dict(aliases)
        for value in values:
            self._spellings.setdefault(value.lower(), value)

    def find(self, value: str) -> str | None:
        return self._spellings.get(value) or self._spellings.get(value.strip().lower())

    def require(self, value: str, field: str) -> str:
        if found := self.find(value):
            return found
        raise Refusal.off_allowlist(field, value, self.described)

    def bucket(self, value: str, field: str, changes: Changes) -> str | None:
        """The value as listed, or unknown. An absent value stays absent."""
        if found := self._spellings.get(value):
            return found
        if not (folded := value.strip().lower()):
            return None
        if found := self._spellings.get(folded):
            return found
        if folded != UNKNOWN:
            changes.append(Change(field, OFF_ALLOWLIST, value))
        return UNKNOWN


# By names such as "lowkey.event_name".
Vocabulary = Mapping[str, Allowlist]


def load_vocabulary(additions: Mapping[str, Mapping[str, list[str]]] = {}) -> Vocabulary:
    shipped = tomllib.loads(resources.files(__package__).joinpath("vocabulary.toml").read_text())
    aliases = _flatten(shipped.pop("aliases"))
    lists = _flatten(shipped)
    for name, values in _flatten(additions).items():
        if name not in lists:
            raise SettingsError(f"vocabulary: no list is named {name}; try {', '.join(lists)}")
        for value in map(str.strip, values):
            if not (0 < len(value) <= _LONGEST_VALUE and value.isprintable()):
                raise SettingsError(
                    f"vocabulary: {name} takes values of 1 to {_LONGEST_VALUE} printable characters"
                )
            lists[name].append(value)
    return {name: Allowlist(name, values, aliases.get(name, {})) for name, values in lists.items()}


def _flatten(protocols: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    return {
        f"{protocol}.{field}": entry
        for protocol, fields in protocols.items()
        for field, entry in fields.items()
    }
