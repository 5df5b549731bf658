"""AWS Signature Version 4, checked against the operator's own bridge keys."""

import hashlib
import hmac
import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from urllib.parse import quote, unquote_to_bytes

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal

_ALGORITHM = "AWS4-HMAC-SHA256"
_TIME_FORMAT = "%Y%m%dT%H%M%SZ"
_MOST_SKEW = timedelta(minutes=5)
_AUTHORIZATION = re.compile(
    rf"{_ALGORITHM} +Credential=(?P<key_id>[^/]+)/(?P<scope>[^,]+), *"
    r"SignedHeaders=(?P<headers>[a-z0-9;_-]+), *Signature=(?P<signature>[0-9a-f]{64})"
)


def sign(
    key_id: str, secret: str, region: str, path: str, headers: Mapping[str, str], body: bytes
) -> dict[str, str]:
    """The headers of a signed POST. Those given, named in lower case, must include host."""
    signed = {**headers, "x-amz-date": (at := datetime.now(UTC).strftime(_TIME_FORMAT))}
    signature = _signature(secret, region, at, path, "", dict(sorted(signed.items())), body)
    return signed | {
        "authorization": f"{_ALGORITHM} Credential={key_id}/{_scope(at, region)},"
        f" SignedHeaders={';'.join(sorted(signed))}, Signature={signature}"
    }


class Verifier:
    def __init__(self, keys: Mapping[str, str], region: str, public_host: str) -> None:
        self._keys = keys
        self._region = region
        self._public_host = public_host

    def verify(self, request: web.BaseRequest, body: bytes) -> str:
        """Return the signature, which no other request has and every replay of this one has."""
        if not self._keys:
            raise _refused("this route is closed: the operator has set no bridge keys")
        claim = _AUTHORIZATION.fullmatch(request.headers.get("Authorization", ""))
        if not claim or "host" not in (names := claim["headers"].split(";")):
            raise _refused("the request needs an AWS Signature Version 4 that covers its host")
        at = _fresh(request.headers.get("X-Amz-Date", ""))
        if claim["scope"] != (scope := _scope(at, self._region)):
            raise _refused(f"the credential's scope must be {scope}")

        headers = {name: ",".join(request.headers.getall(name, ())) for name in names}
        path, _, query = request.raw_path.partition("?")
        secret = self._keys.get(claim["key_id"])
        for host in {headers["host"], self._public_host or headers["host"]}:
            # botocore collapses doubled slashes before it signs, and curl does not.
            for signed_path in {path, re.sub("/+", "/", path)}:
                parts = (at, signed_path, query, headers | {"host": host}, body)
                expected = _signature(secret or "", self._region, *parts)
                if hmac.compare_digest(expected, claim["signature"]) and secret:
                    return expected
        raise _refused("the signature does not match the request and a bridge key")


def _refused(message: str) -> Refusal:
    return Refusal(pb.REASON_BAD_SIGNATURE, message)


def _fresh(at: str) -> str:
    try:
        signed_at = datetime.strptime(at, _TIME_FORMAT).replace(tzinfo=UTC)
    except ValueError:
        raise _refused("X-Amz-Date must be a time such as 20260508T000000Z") from None
    if abs(datetime.now(UTC) - signed_at) > _MOST_SKEW:
        raise _refused("X-Amz-Date is over five minutes from the server's clock")
    return at


def _scope(at: str, region: str) -> str:
    return f"{at[:8]}/{region}/execute-api/aws4_request"


def _signature(
    secret: str,
    region: str,
    at: str,
    path: str,
    query: str,
    headers: Mapping[str, str],
    body: bytes,
) -> str:
    canonical = "\n".join(
        (
            "POST",
            quote(path, safe="/~"),
            _canonical_query(query),
            "".join(f"{name}:{' '.join(value.split())}\n" for name, value in headers.items()),
            ";".join(headers),
            hashlib.sha256(body).hexdigest(),
        )
    )
    scope = _scope(at, region)
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    digest = hashlib.sha256(_raw(canonical)).hexdigest()
    return hmac.digest(key, f"{_ALGORITHM}\n{at}\n{scope}\n{digest}".encode(), "sha256").hex()


def _canonical_query(query: str) -> str:
    pairs = (
        [quote(unquote_to_bytes(_raw(side)), safe="~") for side in pair.partition("=")[::2]]
        for pair in query.split("&")
        if pair
    )
    return "&".join("=".join(pair) for pair in sorted(pairs))


def _raw(text: str) -> bytes:
    """Back to the bytes that aiohttp read, UTF-8 or not."""
    return text.encode(errors="surrogateescape")
