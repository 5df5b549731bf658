"""How a command reaches the core."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import grpc

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings
from tallygate_server.transport import rpc, tls

QUICK_SEC = 15
LONG_SEC = 24 * 3600

_CONNECT_SEC = 2
# On a slow link, the answer to a keepalive ping queues behind megabytes of an export.
_SILENCE_MS = 120_000


@contextmanager
def connect(
    settings: Settings, timeout: float = QUICK_SEC
) -> Iterator[tuple[grpc.Channel, dict[str, Any]]]:
    """A channel, and the options for each call on it. A call that fails ends the command."""
    token_file = settings.token_path("admin")
    token = rpc.own_token(settings, token_file)
    with _best_core(settings) as channel:
        try:
            yield channel, {"timeout": timeout, "metadata": rpc.bearer(token)}
        except grpc.RpcError as error:
            refusal = rpc.refusal_from(error)
            hint = ""
            if refusal.reason == pb.REASON_UNAUTHENTICATED and not settings.token:
                hint = f": set TALLYGATE_TOKEN or TALLYGATE_DATA_DIR (tried {token_file})"
            raise OperatorError(refusal.message + hint) from None


def _best_core(settings: Settings) -> grpc.Channel:
    """The first core whose database answers, or else the first that can say what is wrong."""
    credentials = tls.channel_credentials(settings)
    preferred = rpc.FOR_READING if rpc.may_be_several(settings) else ()
    for serving, address in product((*preferred, None), settings.cores):
        options = rpc.channel_options(settings, serving, _SILENCE_MS)
        # Or it could inherit a connection from a closed channel, with that one's stale health.
        options.append(("grpc.use_local_subchannel_pool", 1))
        if credentials:
            channel = grpc.secure_channel(address, credentials, options)
        else:
            channel = grpc.insecure_channel(address, options)
        check: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(rpc.HEALTH_CHECK)
        try:
            check(b"", timeout=_CONNECT_SEC, wait_for_ready=not serving)
            return channel
        except grpc.RpcError:
            channel.close()
    how = "by TLS; check --tls-ca and --tls-server-name" if credentials else "without TLS"
    raise OperatorError(
        f"no core answers at {settings.grpc} ({how}). Is `tallygate serve` running?"
    )
