"""Lets pages of any origin call a route (CORS). Such routes must read no cookie."""

from aiohttp import web


def preflight(request: web.BaseRequest, methods: str) -> web.Response:
    headers = {"Access-Control-Allow-Methods": methods, "Access-Control-Max-Age": "86400"}
    if asked := _plain_header(request, "Access-Control-Request-Headers"):
        headers["Access-Control-Allow-Headers"] = asked
    return web.Response(status=204, headers=headers)


def allow(request: web.BaseRequest, response: web.Response) -> None:
    """By name, since a browser refuses `*` when the page sends credentials, as some SDKs do."""
    response.headers["Vary"] = "Origin"
    if origin := _plain_header(request, "Origin"):
        response.headers["Access-Control-Allow-Origin"] = origin
        response.headers["Access-Control-Allow-Credentials"] = "true"
        response.headers["Access-Control-Expose-Headers"] = (
            "Retry-After, X-Reject-Reason, X-Request-Id"
        )


def _plain_header(request: web.BaseRequest, name: str) -> str:
    value = request.headers.get(name, "")
    return value if value.isascii() and value.isprintable() else ""
