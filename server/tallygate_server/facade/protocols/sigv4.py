"""AWS Signature Version 4, checked against the operator's own bridge keys."""

import hashlib
import hmac
import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from itertools import product
from urllib.parse import quote, unquote, unquote_to_bytes

from aiohttp import web

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal

_ALGORITHM = "AWS4-HMAC-SHA256"
_TIME_FORMAT = "%Y%m%dT%H%M%SZ"
_MOST_SKEW = timedelta(minutes=5)
_AUTHORIZATION = re.compile(
    rf"{_ALGORITHM} +Credential=(?P<key_id>[^/]+)/(?P<scope>[^,]+), *"
    r"SignedHeaders=(?P<headers>[^, ]+), *Signature=(?P<signature>[0-9a-f]{64})"
)


def sign(
    key_id: str, secret: str, region: str, path: str, headers: Mapping[str, str], body: bytes
) -> dict[str, str]:
    """The headers of a signed POST. Those given, named in lower case, must include host."""
    signed = {**headers, "x-amz-date": (at := datetime.now(UTC).strftime(_TIME_FORMAT))}
    parts = (at, path, "", dict(sorted(signed.items())), hashlib.sha256(body).hexdigest())
    signature = _signature(secret, region, *parts)
    return signed | {
        "authorization": f"{_ALGORITHM} Credential={key_id}/{_scope(at, region)},"
        f" SignedHeaders={';'.join(sorted(signed))}, Signature={signature}"
    }


class Verifier:
    def __init__(self, keys: Mapping[str, str], region: str, public_host: str) -> None:
        self._keys = keys
        self._region = region
        self._public_host, _, self._public_prefix = public_host.partition("/")

    def verify(self, request: web.BaseRequest, body: bytes, *, from_trusted_proxy: bool) -> str:
        """Return the signature, which no other request has and every replay of this one has."""
        if not self._keys:
            raise _refused("this route is closed: the operator has set no bridge keys")
        claim = _AUTHORIZATION.fullmatch(request.headers.get("Authorization", ""))
        if not claim or "host" not in (names := claim["headers"].split(";")):
            raise _refused("the request needs an AWS Signature Version 4 that covers its host")
        at = _signed_at(request.headers)
        if claim["scope"] != (scope := _scope(at, self._region)):
            raise _refused(f"the credential's scope must be {scope}")

        headers = {name: ",".join(request.headers.getall(name, ())) for name in names}
        path, _, query = request.raw_path.partition("?")
        secret, body_hash = self._keys.get(claim["key_id"]), hashlib.sha256(body).hexdigest()
        hosts = {headers["host"], self._public_host or headers["host"]}
        prefixes = {"", self._public_prefix}
        if from_trusted_proxy:
            prefixes.add(request.headers.get("X-Forwarded-Prefix", ""))
        paths, queries = _signed_paths(path, prefixes), _signed_queries(query)
        for host, signed_path, signed_query in product(hosts, paths, queries):
            parts = (at, signed_path, signed_query, headers | {"host": host}, body_hash)
            expected = _signature(secret or "", self._region, *parts)
            if hmac.compare_digest(expected, claim["signature"]) and secret:
                return expected
        raise _refused("the signature does not match the request and a bridge key")


def _refused(message: str) -> Refusal:
    return Refusal(pb.REASON_BAD_SIGNATURE, message)


def _signed_at(headers: Mapping[str, str]) -> str:
    """botocore puts the time in `Date` if the request has that header, else in `X-Amz-Date`."""
    name = "Date" if "Date" in headers and "X-Amz-Date" not in headers else "X-Amz-Date"
    text = headers.get(name, "")
    try:
        at = parsedate_to_datetime(text) if " " in text else datetime.fromisoformat(text)
        at = at.astimezone(UTC) if at.tzinfo else at.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise _refused(f"{name} must be a time such as 20260508T000000Z") from None
    if abs(datetime.now(UTC) - at) > _MOST_SKEW:
        raise _refused(f"{name} is over five minutes from the server's clock")
    return at.strftime(_TIME_FORMAT)


def _signed_paths(path: str, prefixes: set[str]) -> set[str]:
    """The path as a bridge may have signed it, before a proxy took a prefix off."""
    whole = {f"/{prefix.strip('/')}".rstrip("/") + path for prefix in prefixes}
    # botocore collapses doubled slashes before it signs, and curl does not.
    return whole | {re.sub("/+", "/", each) for each in whole}


def _signed_queries(query: str) -> set[str]:
    """Signers differ in how they spell a query. No route reads one, so each spelling will do."""

    def canonical(side: str) -> str:
        return quote(unquote_to_bytes(_raw(side)), safe="~")

    spellings: tuple[Callable[[str], str], ...] = (
        canonical,
        lambda side: canonical(side.replace("+", " ")),  # botocore, given parameters
        str,  # botocore, given a URL
        unquote,  # botocore, given a URL that was escaped only after it was signed
    )
    pairs = [pair.partition("=")[::2] for pair in query.split("&") if pair]
    return {
        "&".join(map("=".join, sorted((spell(name), spell(value)) for name, value in pairs)))
        for spell in spellings
    }


def _scope(at: str, region: str) -> str:
    return f"{at[:8]}/{region}/execute-api/aws4_request"


def _signature(
    secret: str,
    region: str,
    at: str,
    path: str,
    query: str,
    headers: Mapping[str, str],
    body_hash: str,
) -> str:
    canonical = "\n".join(
        (
            "POST",
            quote(path, safe="/~"),
            query,
            "".join(f"{name}:{' '.join(value.split())}\n" for name, value in headers.items()),
            ";".join(headers),
            body_hash,
        )
    )
    scope = _scope(at, region)
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    digest = hashlib.sha256(_raw(canonical)).hexdigest()
    return hmac.digest(key, f"{_ALGORITHM}\n{at}\n{scope}\n{digest}".encode(), "sha256").hex()


def _raw(text: str) -> bytes:
    """Back to the bytes that aiohttp read, UTF-8 or not."""
    return text.encode(errors="surrogateescape")
