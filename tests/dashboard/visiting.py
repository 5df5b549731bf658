"""Visits the admin listener without a browser."""

import html
import re
from http.cookies import SimpleCookie
from urllib.parse import urlencode

from tallygate_server.dashboard import pages
from tests.harness.gateway import request


def every_page(app, event):
    """Those of the contracts, and those of this app."""
    own = {"/event": {"name": event}, "/live": {"paused": "yes"}}
    return [
        f"{path}?{urlencode(scope | own.get(path, {}))}"
        for scope, paths in (({}, pages.OF_CONTRACTS), ({"app": app}, pages.OF_AN_APP))
        for path in paths
    ]


def visit(gateway, path, headers=None):
    return request(gateway.admin_url, "GET", path, headers=headers)


def submit_token(gateway, token, headers=None, **fields):
    form = urlencode({"token": token, **fields}).encode()
    return request(gateway.admin_url, "POST", "/login", form, headers)


def cookie_of(reply):
    return SimpleCookie(reply.headers["Set-Cookie"])["tallygate_session"]


def with_cookie(secret):
    return {"Cookie": f"tallygate_session={secret}"}


def sign_in(gateway, token):
    """The headers of a visitor who has signed in."""
    return with_cookie(cookie_of(submit_token(gateway, token)).value)


def text_of(reply):
    """What a page says, on one line."""
    assert reply.headers.get_content_type() == "text/html"
    bare = re.sub(r"<[^>]*>", " ", reply.body.decode().replace("<wbr>", ""))
    return " ".join(html.unescape(bare).split())


def links_of(reply):
    found = re.findall(r'href="([^"#]+)', reply.body.decode())
    return {"/" + html.unescape(link).removeprefix("./") for link in found}


def navigation_of(reply):
    (pages,) = re.findall(r'aria-label="Pages">(.*?)</nav>', reply.body.decode(), re.DOTALL)
    return re.findall(r">([^<>]+)</a>", pages)
