"""A URL keeps its scheme, host and path."""

from __future__ import annotations

import re
from urllib.parse import urlsplit

# From the :// on, since searching for a scheme would look at every letter.
URL = re.compile(r"(?<=[A-Za-z0-9])://[^\s\"<>]*")
_PARTS = re.compile(r"://(?P<authority>[^/?#]*)(?P<path>[^?#;]*)(?P<rest>.*)")
_PORT = re.compile(r":\d+$")


def without_secrets(text: str) -> str | None:
    """The text without userinfo, up to the first query or fragment, which may hold spaces.

    None if a password cannot be told from the host and path around it.
    """
    kept, done, last_at = [], 0, text.rfind("@")
    for url in URL.finditer(text):
        parts = _PARTS.match(url[0])
        assert parts is not None
        userinfo, _, host = parts["authority"].rpartition("@")
        path, rest = parts["path"], parts["rest"]
        # An unescaped /, ?, # or space in a password ends the authority early.
        if userinfo or _PORT.search(host):
            if "@" in (path.replace("/@", "") if path else rest):
                return None
        elif ":" in host.rpartition("]")[2] and last_at > url.start():
            return None
        host, has_options, _ = host.partition(";")
        kept += [text[done : url.start()], "://", host, "" if has_options else path]
        if has_options or len(rest) > 1:
            return "".join(kept)
        done = url.end() - len(rest)
    return "".join(kept) + text[done:]


def base_url(url: str) -> str | None:
    """Scheme, host, port and path of an http(s) URL; None for anything else."""
    url = url.strip().replace("\\", "/")
    try:
        parts = urlsplit(url)
        parts.port  # noqa: B018 (raises if it is no port)
    except ValueError:
        return None
    if parts.scheme not in ("http", "https") or not parts.hostname or not without_secrets(url):
        return None
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}".rstrip()
