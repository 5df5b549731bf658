"""Undoes the encodings that would hide a shape from its pattern."""

from __future__ import annotations

import html
import re
from urllib.parse import unquote

_MOST_LAYERS = 3
MAY_BE_DISGUISED = re.compile(r"[%\\&[]|[^ -~]")
_ESCAPE = re.compile(r"\\(?:u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2})|(033|[e/\\\"'nrt]))")
_ESCAPED = {"033": "\x1b", "e": "\x1b", "n": " ", "r": " ", "t": " "}
_ENTITY = re.compile(r"&#?\w{2,8};")
_TERMINAL_CODE = re.compile(r"(?:\x1b\[|\x9b)[0-9;:?]{0,32}[A-Za-z]|\x1b\(B|\[[0-9;]{1,16}m")
_INVISIBLE = (0, 0xAD, 0xFEFF, 0xFFFD, *range(0x200B, 0x2010), *range(0x202A, 0x202F), 0x2060)
_FULL_WIDTH = range(0xFF01, 0xFF5F)
_PLAIN = {code: code - 0xFEE0 for code in _FULL_WIDTH} | dict.fromkeys(_INVISIBLE)


def undisguised(text: str) -> str:
    """Without percent-encoding, escapes, entities, terminal colours and invisible characters."""
    for _ in range(_MOST_LAYERS):
        if not MAY_BE_DISGUISED.search(text):
            break
        plainer = _ESCAPE.sub(_unescaped, unquote(text))
        plainer = _ENTITY.sub(lambda entity: html.unescape(entity[0]), plainer)
        plainer = _TERMINAL_CODE.sub("", plainer).translate(_PLAIN).replace("[.]", ".")
        if plainer == text:
            break
        text = plainer
    return text


def _unescaped(escape: re.Match[str]) -> str:
    if digits := escape[1] or escape[2]:
        return chr(int(digits, 16))
    return _ESCAPED.get(escape[3], escape[3])
