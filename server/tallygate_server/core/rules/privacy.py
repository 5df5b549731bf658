"""Recognises what must not be stored: paths, credentials in URLs, and who a customer is."""

import re
from urllib.parse import urlsplit

_WEB_URL = re.compile(r"https?://[^\s\"'<>]*", re.IGNORECASE)
_URL_CREDENTIALS = re.compile(r"://[^/\s]*@")

# A slash after a letter or a bracket is no root: openai/gpt-4o, and/or, </b>.
_ROOT = r"(?<![A-Za-z0-9_/<+)\]*-])/"
_UNMISTAKABLE = r"""
    | (?<![a-z0-9]) [a-z]:[\\/] (?!/)       # C:\a
    | (?<![a-z0-9]) [a-z]:\\                # C:\\a
    | \\\\ [\w.?$-]+ \\                     # \\host\a
    | (?<![\w:/]) // [\w.-]+ / \w           # //host/a
    | </ [\w.-]+ / [\w.]                    # </home/a>, which is no closing tag
    | (?<!\w) (?: ~[\w.-]{0,32} | \.\.? | \$\{?home\}? | %\w{1,32}% ) [\\/] [\w.]
    | file:/ | :///
"""
_ANY_PATH = re.compile(rf"{_ROOT} [\w.~$@] {_UNMISTAKABLE}", re.IGNORECASE | re.VERBOSE)
_DEEP_PATH = re.compile(rf"{_ROOT} [\w.~$@-]+ / {_UNMISTAKABLE}", re.IGNORECASE | re.VERBOSE)

_WORD = re.compile(r"[A-Z]+s?(?![a-z])|[A-Z]?[a-z]+")
_PATH_WORD = re.compile(
    r"(pwd|.*(path|cwd|root|dir|directory|directorie|folder|(?<!pro)file))(name)?s?"
)
_CUSTOMER_KEYS = {"orgid", "accountid"}


def holds_path(text: str, *, even_one_segment: bool = False) -> bool:
    """`/tmp` counts only on request: in a version or an event's props it is as likely `/help`."""
    if "/" not in text and "\\" not in text:
        return False
    pattern = _ANY_PATH if even_one_segment else _DEEP_PATH
    return pattern.search(_WEB_URL.sub(" ", text)) is not None


def names_path(key: str) -> bool:
    """True of projectRoot, file_name and workdir, but not of profile."""
    return any(_PATH_WORD.fullmatch(word.lower()) for word in _WORD.findall(key))


def names_customer(key: str) -> bool:
    return key.strip().lower().replace("_", "") in _CUSTOMER_KEYS


def without_credentials(text: str) -> str:
    return _URL_CREDENTIALS.sub("://", text) if "@" in text else text


def base_url(url: str) -> str | None:
    """Scheme, host, port and path of an http(s) URL; None for anything else."""
    try:
        parts = urlsplit(url.strip().replace("\\", "/"))
        port = parts.port
    except ValueError:
        return None
    if parts.scheme not in ("http", "https") or not parts.hostname:
        return None
    host = parts.netloc.rpartition("@")[2]
    # An unescaped /, ? or # in a password ends the host early: `user:12` passes for host and port.
    rest = parts.path.replace("/@", "") if parts.path else parts.query + parts.fragment
    if (port is not None or host.endswith(":")) and "@" in rest:
        return None
    return f"{parts.scheme}://{host}{parts.path}"


_SAMPLE = re.compile(r"[\w .+-]*")
_ID_LIKE = re.compile(r"(\d+\.){3}\d|[0-9a-f-]{12}|[a-z0-9]{20}|tg[acs]_", re.IGNORECASE)


def sample(value: str) -> str:
    """A rejected value, fit to be shown: a short plain word, or else nothing of it."""
    value = value.strip()[:200]
    return value[:40] if _SAMPLE.fullmatch(value) and not _ID_LIKE.search(value) else "(withheld)"
