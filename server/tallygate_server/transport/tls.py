"""Turns the TLS settings into what aiohttp and gRPC want."""

import logging
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc

from tallygate_server import logs
from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings
from tallygate_server.transport.renewal import tls_stamp


def listener_context(settings: Settings) -> ssl.SSLContext | None:
    return _context(settings.tls_cert, settings.tls_key, "tls") if settings.tls_cert else None


def server_credentials(settings: Settings) -> grpc.ServerCredentials | None:
    """They take up renewed files at the next connection, and keep the old if those are unfit."""
    if not settings.tls_cert:
        return None
    stamp = tls_stamp(settings)

    def renewed() -> grpc.ServerCertificateConfiguration | None:
        nonlocal stamp
        before, stamp = stamp, tls_stamp(settings)
        if stamp != before:
            try:
                _own_certificate(settings)  # refuses one that has expired
                return _server_certificate(settings)
            except OperatorError as error:
                logs.event(logging.WARNING, f"the core keeps its old TLS files: {error}")
        return None

    return grpc.dynamic_ssl_server_credentials(
        _server_certificate(settings),
        renewed,  # type: ignore[arg-type]
        bool(settings.tls_client_ca),
    )


def _server_certificate(settings: Settings) -> grpc.ServerCertificateConfiguration:
    listener_context(settings)  # gRPC would not say that the key does not fit
    pair = (_read(settings.tls_key) or b"", _read(settings.tls_cert) or b"")
    return grpc.ssl_server_certificate_configuration([pair], _read(settings.tls_client_ca))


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
    except OSError as error:
        raise OperatorError(f"cannot read {prefix}_cert or its key: {error.strerror}") from None
    return context


def _read(path: str) -> bytes | None:
    try:
        return Path(path).read_bytes() if path else None
    except OSError as error:
        raise OperatorError(f"cannot read {path}: {error.strerror}") from None
