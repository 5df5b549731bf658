"""What the rules of a kind call for each text, id and set of properties that a client chooses."""

from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any

from tallygate_server.core.privacy.changes import Change, Changes, note_removal
from tallygate_server.core.privacy.scrubbing import Removal, Scrubber
from tallygate_server.core.privacy.scrubbing.rulebook import rulebook
from tallygate_server.core.rules import fields
from tallygate_server.core.rules.fields import LONGEST_TEXT

_HASHED = "hashed:"


class Privacy:
    """Each method returns what may be stored, and appends to `changes` what it took.

    `field` is the name in the JSON contract. Its words count: four numbers are a version in
    `appVersion`, and an address in `model`.
    """

    def __init__(
        self,
        keyed_hash: Callable[[str], str],
        drop_keys: Collection[str] = (),
        exempt_keys: Collection[str] = (),
    ) -> None:
        self._keyed_hash = keyed_hash
        self._is_plain = lru_cache(1024)(rulebook().plain.fullmatch)
        self._scrubber = Scrubber(drop_keys, exempt_keys)
        self._sparing_commands = Scrubber(drop_keys, exempt_keys, commands=True)

    def text(
        self, value: str, field: str, changes: Changes, longest: int = LONGEST_TEXT
    ) -> str | None:
        """A field that a contract names, cut to `longest`. None if it is empty or private."""
        if not value:
            return None
        if len(value) <= longest and self._is_plain(value):
            return value
        return self._scanned(value, field, changes, longest)

    def named_property(self, value: str, field: str, changes: Changes) -> str | None:
        """As `text`, for a property with a column of its own, whose key the operator may drop."""
        if self._scrubber.drops(field.rpartition(".")[2]):
            changes.append(Change(field, "operator"))
            return None
        return self._scanned(value, field, changes, LONGEST_TEXT) if value else None

    def properties(
        self, members: dict[str, Any], field: str, changes: Changes, *, commands: bool = False
    ) -> dict[str, Any]:
        """Open properties of any depth. Limit their size first: all of them are scanned.

        With `commands`, a lone /word is taken for a command such as /help, and not for a path.
        """
        removals: list[Removal] = []
        kept = (self._sparing_commands if commands else self._scrubber).members(members, removals)
        for keys, rule in removals:
            note_removal(changes, field, keys, rule)
        return kept

    def identifier(self, value: str, field: str, changes: Changes) -> str:
        """A required id, as `stored_id` gives it. Raises a `Refusal` if it is no valid id."""
        if len(value) <= LONGEST_TEXT and self._is_plain(value):
            return value
        if rule := self._rule_against_id(fields.identifier(value, field)):
            changes.append(Change(field, rule))
            return self._hashed(value)
        return value

    def stored_id(self, value: str) -> str:
        """An id as it is stored: as sent, or as a keyed hash if it has a private shape."""
        return self._hashed(value) if self._rule_against_id(value) else value

    def _scanned(self, value: str, field: str, changes: Changes, longest: int) -> str | None:
        kept, rule = self._scrubber.text(value, field, longest)
        if rule and (change := Change(field, rule)) not in changes:
            changes.append(change)
        return kept or None

    def _rule_against_id(self, value: str) -> str | None:
        return self._scrubber.text(value, "id", LONGEST_TEXT)[1]

    def _hashed(self, value: str) -> str:
        return _HASHED + self._keyed_hash(value)
