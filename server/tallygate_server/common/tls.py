"""Turns the TLS settings into what aiohttp and gRPC want."""

import ssl
from pathlib import Path

import grpc

from tallygate_server.common.errors import OperatorError
from tallygate_server.settings import Settings


def listener_context(settings: Settings) -> ssl.SSLContext | None:
    if not settings.tls_cert:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # The empty password makes an encrypted key an error rather than a prompt.
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except ssl.SSLError:
        raise OperatorError("tls_key is not the unencrypted key of tls_cert") from None
    return context


def server_credentials(settings: Settings) -> grpc.ServerCredentials | None:
    if listener_context(settings) is None:  # which also explains a key that does not fit
        return None
    return grpc.ssl_server_credentials(
        [(Path(settings.tls_key).read_bytes(), Path(settings.tls_cert).read_bytes())],
        root_certificates=_read(settings.tls_client_ca),
        require_client_auth=bool(settings.tls_client_ca),
    )


def channel_credentials(settings: Settings) -> grpc.ChannelCredentials | None:
    """Without `tls_ca`, a process that has the core's own certificate trusts that one."""
    if not (settings.tls_ca or settings.tls_cert or settings.tls_client_cert):
        return None
    return grpc.ssl_channel_credentials(
        root_certificates=_read(settings.tls_ca or settings.tls_cert),
        private_key=_read(settings.tls_client_key),
        certificate_chain=_read(settings.tls_client_cert),
    )


def _read(path: str) -> bytes | None:
    return Path(path).read_bytes() if path else None
