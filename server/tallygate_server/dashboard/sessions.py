"""Signing in and out. The cookie holds a session's secret, never the token that opened it."""

import asyncio
from urllib.parse import parse_qsl

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.dashboard import addresses
from tallygate_server.dashboard.client import SESSION_COOKIE, Client
from tallygate_server.dashboard.drawing.rendering import render
from tallygate_server.dashboard.pages import PATHS
from tallygate_server.refusal import Refusal
from tallygate_server.transport.http import status_of

NOT_ADMITTED = (pb.REASON_UNAUTHENTICATED, pb.REASON_FORBIDDEN)

_FORM_SEC = 10
# A cookie without a path holds in the folder of the address that set it, under any prefix.
_BESIDE_THE_FORM = ""
_STALE_LINK = "That link is wrong or has expired. Run `tallygate dashboard` for a new one."


async def follow_link(request: web.Request) -> web.Response:
    if "code" not in request.query:
        return render(request, "login.html", problem="", destination="/")
    return await _sign_in(request, request.query["code"], "/", _STALE_LINK)


async def submit_token(request: web.Request) -> web.Response:
    _require_own_form(request)
    try:
        async with asyncio.timeout(_FORM_SEC):
            form = dict(parse_qsl((await request.read()).decode(errors="replace")))
    except TimeoutError:
        raise Refusal(pb.REASON_UPLOAD_TIMEOUT, "the form took too long to arrive") from None
    unknown = "That token is unknown, expired or revoked."
    return await _sign_in(request, form.get("token", ""), form.get("next", "/"), unknown)


async def sign_out(request: web.Request) -> web.Response:
    _require_own_form(request)
    try:
        await Client(request, request.cookies.get(SESSION_COOKIE, "")).end_session()
    except Refusal as refusal:
        if status_of(refusal) >= 500:  # the session still lives, so do not say that it ended
            raise
    response = addresses.redirect(request, "login")
    response.del_cookie(SESSION_COOKIE, path=_BESIDE_THE_FORM)
    return response


def ask_to_sign_in(request: web.Request, refusal: Refusal) -> web.Response:
    """The form, in place of the page that was refused. It leads back there."""
    ended = "Your session has ended. Sign in again." if SESSION_COOKIE in request.cookies else ""
    return _form(request, refusal, request.raw_path, ended)


async def _sign_in(request: web.Request, secret: str, wanted: str, if_unknown: str) -> web.Response:
    try:
        session = await Client(request, secret).create_session()
    except Refusal as refusal:
        if refusal.reason not in NOT_ADMITTED:
            raise
        return _form(request, refusal, wanted, if_unknown)
    path, mark, query = _own_page(wanted).partition("?")
    response = addresses.redirect(request, addresses.link(path) + mark + query)
    response.set_cookie(
        SESSION_COOKIE,
        session.secret,
        max_age=session.lifetime_sec,
        path=_BESIDE_THE_FORM,
        httponly=True,
        samesite="Lax",  # Strict would sign out whoever follows a link from a chat
        secure=_is_https(request),
    )
    return response


def _form(request: web.Request, refusal: Refusal, wanted: str, if_unknown: str) -> web.Response:
    forbidden = refusal.reason == pb.REASON_FORBIDDEN
    problem = "That token lacks the scope `read`." if forbidden else if_unknown
    response = render(
        request, "login.html", status_of(refusal), problem=problem, destination=_own_page(wanted)
    )
    if not forbidden:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _own_page(target: str) -> str:
    is_ours = target.partition("?")[0] in PATHS
    return target if is_ours and target.isascii() and target.isprintable() else "/"


def _require_own_form(request: web.Request) -> None:
    """SameSite alone would let in a form from another port or subdomain."""
    if request.headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none"):
        raise Refusal(pb.REASON_INVALID_VALUE, "this form was sent from another site")


def _is_https(request: web.Request) -> bool:
    """Any sender is believed here: a false claim only makes its own cookie stricter."""
    claimed = request.headers.get("X-Forwarded-Proto", "").split(",")
    claimed += [hop.get("proto", "") for hop in request.forwarded]
    return request.secure or "https" in (scheme.strip().lower() for scheme in claimed)
