"""Open properties: JSON of any shape, with what is private or unstorable taken out."""

from collections.abc import Callable
from typing import Any

import msgspec

from tallygate_server.core.rules.fields import repaired

_INT64 = 2**63

_encode = msgspec.json.Encoder().encode


def as_json(value: object) -> str:
    return _encode(value).decode()


class Scrubber:
    """Filters JSON at every depth. A null, being the same as absent, goes too."""

    def __init__(
        self, drops_key: Callable[[str], bool], clean_text: Callable[[str, str], str | None]
    ) -> None:
        self._drops_key = drops_key
        self._clean_text = clean_text

    def scrub(self, members: dict[str, Any]) -> dict[str, Any]:
        kept = {}
        for key, value in members.items():
            if not self._drops_key(key) and (clean := self._clean(key, value)) is not None:
                kept[repaired(key)] = clean
        return kept

    def _clean(self, key: str, value: Any) -> Any:
        kind = type(value)
        if kind is str:
            return self._clean_text(key, repaired(value))
        if kind is int or kind is float:
            return value if -_INT64 <= value < _INT64 else None  # false of NaN as well
        if kind is dict:
            return self.scrub(value)
        if kind is list:
            cleaned = ((item, self._clean(key, item)) for item in value)
            return [clean for item, clean in cleaned if clean is not None or item is None]
        return value
