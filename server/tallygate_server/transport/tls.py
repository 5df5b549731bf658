"""Turns the TLS settings into what aiohttp and gRPC want."""

import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc

from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings


def listener_context(settings: Settings) -> ssl.SSLContext | None:
    return _context(settings.tls_cert, settings.tls_key, "tls") if settings.tls_cert else None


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
    if settings.tls_client_cert:  # gRPC would not say that the key does not fit
        _context(settings.tls_client_cert, settings.tls_client_key, "tls_client")
    return grpc.ssl_channel_credentials(
        root_certificates=_read(settings.tls_ca or settings.tls_cert),
        private_key=_read(settings.tls_client_key),
        certificate_chain=_read(settings.tls_client_cert),
    )


def core_name(settings: Settings) -> str:
    """The name to expect in the core's certificate. Empty for the host in `grpc`.

    A certificate for the public name does not cover the address at which the facade beside
    it finds the core. So whoever trusts its own certificate expects a name from that one.
    """
    if settings.tls_server_name or settings.tls_ca or not settings.tls_cert:
        return settings.tls_server_name
    names = _own_certificate(settings).get("subjectAltName", ())
    return next((name.replace("*", "core") for kind, name in names if kind == "DNS"), "")


def _own_certificate(settings: Settings) -> dict[str, Any]:
    """The standard library decodes only a peer's certificate: shake hands with it in memory."""
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.check_hostname = False
    trusting.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    server = _context(settings.tls_cert, settings.tls_key, "tls").wrap_bio(up, down, True)
    try:
        trusting.load_verify_locations(settings.tls_cert)
        client = trusting.wrap_bio(down, up)
        for side in (client, server) * 3:
            with suppress(ssl.SSLWantReadError):
                side.do_handshake()
    except ssl.SSLError as error:
        raise OperatorError(f"tls_cert: {getattr(error, 'verify_message', error)}") from None
    return client.getpeercert() or {}


def _context(cert: str, key: str, prefix: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        # The empty password makes an encrypted key an error rather than a prompt.
        context.load_cert_chain(cert, key, password="")
    except ssl.SSLError:
        raise OperatorError(f"{prefix}_key is not the unencrypted key of {prefix}_cert") from None
    return context


def _read(path: str) -> bytes | None:
    return Path(path).read_bytes() if path else None
