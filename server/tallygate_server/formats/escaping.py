"""Keeps what a client sent from acting on the terminal of whoever reads it."""

import re

# Controls other than tab and line feed, line separators, and marks that reorder text.
_ACTIVE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")


def inert(text: str) -> str:
    """Write such characters as `\\u001b`. In compact JSON, that changes no value."""
    return _ACTIVE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)
