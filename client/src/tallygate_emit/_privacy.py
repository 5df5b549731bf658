"""Turns a caller's values into JSON that may leave: no paths, credentials or customer ids.

The gateway has the same rules, and a test holds these to being at least as strict.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any
from urllib.parse import urlsplit

from tallygate_emit._endpoint import is_web_url
from tallygate_emit._process import never_raises

_LONGEST_LABEL = 128
_LONGEST_TEXT = 16 * 1024
_MOST_LEVELS = 16
_INT64 = 2**63

_BROKEN_CHARACTER = re.compile("[\0\ud800-\udfff]")
_WEB_URL = re.compile(r"(?i)https?://[^\s\"'<>]*")
_USERINFO = re.compile(r"(?<=://)[^/\s]*@")
_LEADING_SLASH = r"(?<![A-Za-z0-9_/<+)\]*-])/"  # not the one in openai/gpt-4o or </b>
_PATH_SHAPES = (
    _LEADING_SLASH + r"[\w.~$@-]+/",  # /home/a
    r"(?<![a-z0-9])[a-z]:(\\|/(?!/))",  # C:\a
    r"\\\\[\w.?$-]+\\",  # \\host\a
    r"(?<![\w:/])//[\w.-]+/\w",  # //host/a
    r"(?<!\w)(~[\w.-]{0,32}|\.\.?|\$\{?home\}?|%\w{1,32}%)[\\/][\w.]",  # ~/a, ../a, %TEMP%\a
    r"</[\w.-]+/[\w.]",  # </home/a>
    r"file:/|:///",
)
_PATH = re.compile("|".join(_PATH_SHAPES), re.IGNORECASE)
_ONE_SEGMENT = re.compile(_LEADING_SLASH + r"[\w.~$@]")
_WORD = re.compile(r"[A-Z]+s?(?![a-z])|[A-Z]?[a-z]+")
_PATH_WORD = re.compile(r"(^pwd|path|cwd|root|dir(ectory|ectorie)?|folder|(?<!pro)file)(name)?s?$")


def _without_paths(text: str, *patterns: re.Pattern[str]) -> str | None:
    """None if it holds a path. Otherwise the text, less the credentials of any URL in it."""
    if len(text) > _LONGEST_TEXT:
        return None
    text = _BROKEN_CHARACTER.sub("\ufffd", text)
    outside_urls = _WEB_URL.sub(" ", text)
    if any(pattern.search(outside_urls) for pattern in patterns):
        return None
    return _USERINFO.sub("", text)


@never_raises()
def label(value: object, longest: int = _LONGEST_LABEL) -> str | None:
    """A version, a step or the like as short text. None if it is empty, private or no text."""
    value = value.value if isinstance(value, Enum) else value
    if type(value) in (int, float):
        value = str(value)
    if not isinstance(value, str):
        return None
    return (_without_paths(value.strip(), _PATH, _ONE_SEGMENT) or "")[:longest] or None


@never_raises()
def base_url(url: str) -> str | None:
    """An http(s) URL with no userinfo, query or fragment."""
    url = _BROKEN_CHARACTER.sub("\ufffd", url).strip().replace("\\", "/")
    if not is_web_url(url):
        return None
    parts = urlsplit(url)
    host = parts.netloc.rpartition("@")[2]
    # In user:123/456@host, what reads as a port and a path is a password. So with ? and #.
    beyond = parts.path.replace("/@", "") if parts.path else parts.query + parts.fragment
    if "@" in beyond and (parts.port is not None or host.endswith(":")):
        return None
    return f"{parts.scheme}://{host}{parts.path}".rstrip()


@dataclass(frozen=True)
class Scrubber:
    """Filters at every depth. What JSON cannot hold is left out, and costs nothing else."""

    keeps_key: Callable[[str], bool]
    clean_text: Callable[[str, str], str | None]

    def scrub(self, members: Mapping[Any, object], above: tuple[int, ...] = ()) -> dict[str, Any]:
        kept = {}
        for name, value in list(members.items()):
            key = str(name) if type(name) is int else name
            if isinstance(key, str) and self.keeps_key(key):
                kept[_BROKEN_CHARACTER.sub("\ufffd", key)] = self._clean(key, value, above)
        return {key: value for key, value in kept.items() if value is not None}

    @never_raises()
    def _clean(self, key: str, value: object, above: tuple[int, ...]) -> object:
        value = value.value if isinstance(value, Enum) else value
        if isinstance(value, str):
            return self.clean_text(key, value)
        if isinstance(value, (int, float)):
            return value if -_INT64 <= value < _INT64 else None  # which NaN is not
        if id(value) in above or len(above) >= _MOST_LEVELS:
            return None
        above = (*above, id(value))
        if isinstance(value, Mapping):
            return self.scrub(value, above)
        if isinstance(value, (list, tuple, set, frozenset)):
            items = (self._clean(key, item, above) for item in value)
            return [item for item in items if item is not None]
        return None


def _keeps_install_key(key: str) -> bool:
    names_customer = key.strip().lower().replace("_", "") in ("orgid", "accountid")
    return not names_customer and _without_paths(key, _PATH) is not None


def _keeps_analytics_key(key: str) -> bool:
    return (
        _keeps_install_key(key)
        and _without_paths(key, _ONE_SEGMENT) is not None
        and key.strip().lower() not in ("title", "message", "stack")
        and not any(_PATH_WORD.search(word.lower()) for word in _WORD.findall(key))
    )


def _clean_analytics_text(key: str, text: str) -> str | None:
    if key.lower().replace("_", "") == "providerbaseurl":
        return base_url(text)
    return _without_paths(text, _PATH, _ONE_SEGMENT)


# In an install event, a single segment is as likely a command, such as /help.
INSTALL_PROPS = Scrubber(_keeps_install_key, lambda _, text: _without_paths(text, _PATH))
ANALYTICS_PROPERTIES = Scrubber(_keeps_analytics_key, _clean_analytics_text)
