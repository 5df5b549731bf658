"""The status and the body of each refusal, alike on both HTTP listeners."""

import msgspec
from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal

# Any other reason is the sender's own fault, and 400.
_STATUSES = {
    pb.REASON_UNAUTHENTICATED: 401,
    pb.REASON_UNKNOWN_APP: 401,
    pb.REASON_BAD_SIGNATURE: 403,
    pb.REASON_FORBIDDEN: 403,
    pb.REASON_NOT_FOUND: 404,
    pb.REASON_METHOD_NOT_ALLOWED: 405,
    pb.REASON_UPLOAD_TIMEOUT: 408,
    pb.REASON_TOO_LARGE: 413,
    pb.REASON_UNSUPPORTED_ENCODING: 415,
    pb.REASON_RATE_LIMITED: 429,
    pb.REASON_INTERNAL: 500,
    pb.REASON_OVERLOADED: 503,
    pb.REASON_UNAVAILABLE: 503,
    pb.REASON_DISK_FULL: 503,
}


def status_of(refusal: Refusal) -> int:
    return _STATUSES.get(refusal.reason, 400)


def json_response(document: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(document)
    return web.Response(status=status, body=body, headers={"Content-Type": "application/json"})


def refusal_response(refusal: Refusal, *, with_body: bool = True) -> web.Response:
    status = status_of(refusal)
    error = {"reason": refusal.name, "field": refusal.field, "message": refusal.message}
    response = json_response({"error": error}, status) if with_body else web.Response(status=status)
    response.headers["X-Reject-Reason"] = refusal.name
    if status in (429, 503):
        response.headers["Retry-After"] = str(refusal.retry_after_sec)
    elif status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response
