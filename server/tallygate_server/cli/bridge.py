"""`tallygate bridge`."""

import http.client
import json
import secrets
import ssl
from contextlib import closing
from datetime import UTC, datetime
from urllib.parse import urlsplit

import click

from tallygate_server.cli.options import with_settings
from tallygate_server.cli.serving import url as url_of
from tallygate_server.errors import OperatorError
from tallygate_server.facade.protocols import sigv4
from tallygate_server.settings import Settings

_PATH = "/v1/ping/internal"
_TIMEOUT_SEC = 10


@click.group()
def bridge() -> None:
    """Act as a server-side bridge."""


@bridge.command()
@with_settings("bridge_keys", "bridge_region", "http", "tls_ca")
@click.option(
    "--url", help="The gateway, such as https://telemetry.example.com.  [default: --http]"
)
@click.option("--key-id", help="Which of the bridge keys signs, if there are several.")
@click.option("--name", default="tallygate-bridge", show_default=True, help="The bridge's name.")
@click.option("--occurred-at", metavar="TIME", help="Back-date it: an RFC 3339 time, or a day.")
def send(
    settings: Settings, url: str | None, key_id: str | None, name: str, occurred_at: str | None
) -> None:
    """Post one signed synthetic ping."""
    keys = settings.bridge_keys
    if key_id is None and len(keys) == 1:
        (key_id,) = keys
    if not keys:
        raise OperatorError("set bridge_keys: the gateway takes only signed synthetic pings")
    if key_id is None or key_id not in keys:
        raise OperatorError(f"choose a key with --key-id: {', '.join(keys)}")
    when = datetime.now(UTC).isoformat() if occurred_at is None else occurred_at
    if len(when) == len("YYYY-MM-DD"):
        when += "T00:00:00Z"
    ping = {"telemetry_type": "synthetic", "instance_id": name, "occurred_at": when}
    status, answer = _post(settings, url or url_of(settings, settings.http), key_id, ping)
    try:
        reply = json.loads(answer)
        if status != 200:
            raise OperatorError(f"refused with {status}: {reply['error']['message']}")
        click.echo(f"Stored as {reply['correlation_id']}.")
    except (ValueError, LookupError, TypeError):
        raise OperatorError(f"the answer, with status {status}, is not Tallygate's") from None


def _post(settings: Settings, url: str, key_id: str, ping: dict[str, str]) -> tuple[int, bytes]:
    body = json.dumps(ping).encode()
    try:
        parts = urlsplit(url)
        host = parts.netloc.rpartition("@")[2]
        if parts.scheme == "https":
            context = ssl.create_default_context(cafile=settings.tls_ca or None)
            connection: http.client.HTTPConnection = http.client.HTTPSConnection(
                host, timeout=_TIMEOUT_SEC, context=context
            )
        elif parts.scheme == "http":
            connection = http.client.HTTPConnection(host, timeout=_TIMEOUT_SEC)
        else:
            raise OperatorError("--url must start with http:// or https://")
        # Without the nonce, two equal pings in one second would be one ping and its replay.
        headers = {
            "host": host,
            "content-type": "application/json",
            "x-nonce": secrets.token_hex(8),
        }
        secret = settings.bridge_keys[key_id]
        signed = sigv4.sign(key_id, secret, settings.bridge_region, _PATH, headers, body)
        # A proxy takes a prefix off again, so the signature covers the path without it.
        prefix = parts.path.rstrip("/").removesuffix(_PATH)
        with closing(connection):
            connection.request("POST", prefix + _PATH, body, signed)
            response = connection.getresponse()
            return response.status, response.read()
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise OperatorError(f"cannot reach the gateway: {error}") from None
