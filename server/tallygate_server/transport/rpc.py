"""The calling side of gRPC: channels to the cores, tokens, and errors read back as refusals."""

import ipaddress
import itertools
import json
from collections.abc import Iterable
from pathlib import Path
from typing import cast

import grpc
from google.rpc import error_details_pb2, status_pb2

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal
from tallygate_server.settings import Settings, split_address
from tallygate_server.transport import tls

# A 4 MiB body can grow several times over on its way to UTF-8 and to whole numbers.
MAX_MESSAGE_BYTES = 32 * 1024 * 1024
KEEPALIVE_MS = 1000
HEALTH_CHECK = "/grpc.health.v1.Health/Check"
# A name for health checks, which serves only while records go straight to the database.
IMMEDIATE_INGEST = "tallygate.v1.IngestService.immediate"
# The health services that make a core a good choice for each purpose, the best first.
FOR_INGEST: tuple[str, ...] = (IMMEDIATE_INGEST, "tallygate.v1.IngestService")
FOR_READING: tuple[str, ...] = ("tallygate.v1.ReportService",)

Metadata = tuple[tuple[str, str], ...]


def channel_options(
    settings: Settings, serving: str | None = None, silence_ms: int = 2 * KEEPALIVE_MS
) -> list[tuple[str, int | str]]:
    """With `serving`, the channel uses only the cores that report this health service.

    A core that leaves a ping unanswered for `silence_ms` is taken for gone.
    """
    options: list[tuple[str, int | str]] = [
        ("grpc.max_receive_message_length", -1),
        # The default backoff grows to two minutes, and a restarted core must be found at once.
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 100),
        ("grpc.min_reconnect_backoff_ms", 2000),  # despite its name, the timeout of an attempt
        # Notices a core whose machine has gone without closing the connection.
        ("grpc.keepalive_time_ms", KEEPALIVE_MS),
        ("grpc.keepalive_timeout_ms", silence_ms),
        ("grpc.http2.ping_timeout_ms", silence_ms),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.lb_policy_name", "round_robin"),
        ("grpc.enable_http_proxy", 0),
    ]
    if name := tls.core_name(settings):
        options.append(("grpc.ssl_target_name_override", name))
    if serving:
        config = {"healthCheckConfig": {"serviceName": serving}}
        options.append(("grpc.service_config", json.dumps(config)))
    return options


def bearer(token: str) -> Metadata:
    return (("authorization", f"Bearer {token}"),) if token else ()


def own_token(settings: Settings, file: Path) -> str:
    """The `token` setting, or else the one that a core on this machine left in `file`."""
    try:
        return (settings.token or file.read_text("ascii")).strip()
    except (OSError, UnicodeError):
        return ""


def refusal_from(error: grpc.RpcError) -> Refusal:
    """The core's own explanation, or else that it could not be reached."""
    reason, field = pb.REASON_UNAVAILABLE, ""
    message = "the core cannot be reached; try again"
    for key, value in cast("Iterable[tuple[str, bytes]]", error.trailing_metadata() or ()):
        if key == "grpc-status-details-bin":
            status, info = status_pb2.Status.FromString(value), error_details_pb2.ErrorInfo()
            if any(detail.Unpack(info) for detail in status.details):
                reason, field = pb.Reason.Value(info.reason), info.metadata["field"]
                message = status.message
    return Refusal(reason, message, field)


class Cores:
    """Channels to the cores, handed out in turn among those that are best able to serve.

    A channel that names a health service is ready only while a core reports that service as
    serving, and gRPC then uses only such cores, also among the addresses of one DNS name.
    """

    def __init__(self, settings: Settings) -> None:
        credentials = tls.channel_credentials(settings)

        def to_each_core(serving: str | None = None) -> list[grpc.aio.Channel]:
            options = channel_options(settings, serving)
            return [
                grpc.aio.secure_channel(address, credentials, options)
                if credentials
                else grpc.aio.insecure_channel(address, options)
                for address in settings.cores
            ]

        self.channels = to_each_core()
        services = (*FOR_INGEST, *FOR_READING) if may_be_several(settings) else ()
        self._serving = {service: to_each_core(service) for service in services}
        self._turns = {FOR_INGEST: itertools.count(), FOR_READING: itertools.count()}

    def pick(self, purpose: tuple[str, ...] = FOR_READING) -> grpc.aio.Channel:
        if not self._serving:
            return self.channels[0]
        ranks = (*(self._serving[service] for service in purpose), self.channels)
        candidates = next(filter(None, map(_ready, ranks)), self.channels)
        return candidates[next(self._turns[purpose]) % len(candidates)]

    def connected(self) -> list[grpc.aio.Channel]:
        """Also starts to connect every channel that is idle."""
        for channels in self._serving.values():
            _ready(channels)
        return _ready(self.channels)

    async def close(self) -> None:
        for channel in itertools.chain(self.channels, *self._serving.values()):
            await channel.close()


def may_be_several(settings: Settings) -> bool:
    """False for one IP address, which leaves no choice between cores."""
    try:
        (address,) = settings.cores
        ipaddress.ip_address(split_address(address)[0])
    except ValueError:
        return True
    return False


def _ready(channels: list[grpc.aio.Channel]) -> list[grpc.aio.Channel]:
    ready = grpc.ChannelConnectivity.READY
    return [channel for channel in channels if channel.get_state(try_to_connect=True) is ready]
