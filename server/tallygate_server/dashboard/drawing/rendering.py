"""Templates, the files that they link to, and the headers that confine them."""

import hashlib
import tomllib
from importlib import resources
from typing import Any

import jinja2
from aiohttp import web

from tallygate_server.dashboard import addresses, conditions, periods, selection
from tallygate_server.dashboard.drawing import wording

IS_DEMO = web.AppKey("is_demo", bool)

# No script runs at all, so nothing that a client sent can become one.
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self';"
    " form-action 'self'; base-uri 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}

_HERE = resources.files(__package__)
ADVICE: dict[str, str] = tomllib.loads((_HERE / "advice.toml").read_text("utf-8"))
_ASSET_TYPES = {"css": "text/css", "svg": "image/svg+xml"}
_ASSETS = {file.name: file.read_bytes() for file in (_HERE / "static").iterdir()}

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    auto_reload=False,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals.update(
    advice_for=ADVICE,
    assets={
        name: f"static/{name}?v={hashlib.sha256(body).hexdigest()[:12]}"
        for name, body in _ASSETS.items()
    },
    earliest_day=selection.EARLIEST_DAY,
    grains=periods.GRAINS,
    link=addresses.link,
    operators=conditions.OPERATORS,
    presets=selection.PRESETS,
    wording=wording,
)


def render(request: web.Request, template: str, status: int = 200, **values: Any) -> web.Response:
    values |= {"is_demo": request.app[IS_DEMO], "root": addresses.root(request)}
    text = _templates.get_template(template).render(values)
    # A header that is not UTF-8 arrives with surrogates in it.
    body = text.encode(errors="replace")
    return web.Response(status=status, body=body, content_type="text/html", charset="utf-8")


async def asset(request: web.Request) -> web.Response:
    if (name := request.match_info["name"]) not in _ASSETS:
        raise web.HTTPNotFound
    headers = {"Cache-Control": "max-age=31536000, immutable"}  # its link holds its hash
    content_type = _ASSET_TYPES[name.rpartition(".")[2]]
    return web.Response(body=_ASSETS[name], content_type=content_type, headers=headers)
