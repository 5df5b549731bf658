"""Links between pages. They are relative, so a proxy can put the dashboard under any path."""

import re
from collections.abc import Iterable
from urllib.parse import urlencode

from aiohttp import web

_PREFIX = re.compile(r"(/[\w~-][\w.~-]*)+", re.ASCII)


def link(path: str, query: Iterable[tuple[str, str]] = ()) -> str:
    """To a route of ours, from the dashboard's root."""
    text = urlencode(list(query))
    return (path.removeprefix("/") or "./") + (f"?{text}" if text else "")


def root(request: web.Request) -> str:
    """The dashboard's root, from the address that the browser shows.

    Some proxies serve `/prefix` without its slash, where no relative link holds, and name it.
    """
    prefix = request.headers.get("X-Forwarded-Prefix", "").removesuffix("/")
    if _PREFIX.fullmatch(prefix):
        return f"{prefix}/"
    return "../" * (request.rel_url.raw_path.count("/") - 1) or "./"


def redirect(request: web.Request, target: str) -> web.Response:
    """`target` is a `link`."""
    return web.Response(status=303, headers={"Location": root(request) + target.removeprefix("./")})
