"""A filter, as it stands in a URL and as a report takes it."""

import re
from typing import NamedTuple, Self

OPERATORS = {"=": "is", "!=": "is not", "~": "contains"}
PROPERTY = "props."
_WRITTEN = re.compile(r"(.+?)(!=|=|~)(.*)", re.DOTALL)


class Condition(NamedTuple):
    name: str
    value: str  # empty stands for "has no value"
    operator: str = "="

    @classmethod
    def parse(cls, text: str) -> Self | None:
        parts = _WRITTEN.fullmatch(text)
        return cls(parts[1], parts[3], parts[2]) if parts else None

    @property
    def parameter(self) -> tuple[str, str]:
        if self.operator == "=":
            return self.name, self.value
        return "where", f"{self.name}{self.operator}{self.value}"
