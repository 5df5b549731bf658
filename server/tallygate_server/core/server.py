"""Puts the core together, and takes it apart in an order that loses nothing it has accepted."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from tallygate.v1 import admin_pb2_grpc, ingest_pb2_grpc, report_pb2_grpc
from tallygate_server.core.access.gate import Gate
from tallygate_server.core.access.scopes import Access
from tallygate_server.core.access.tokens import Tokens
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.ingest.intake import Intake
from tallygate_server.core.ingest.tally import Tally
from tallygate_server.core.kinds.declaration import Policy
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import load_vocabulary
from tallygate_server.core.services.admin import AdminService
from tallygate_server.core.services.ingest import IngestService
from tallygate_server.core.services.reports import ReportService
from tallygate_server.core.upkeep.jobs import Upkeep, every
from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings, SettingsError
from tallygate_server.store import schema
from tallygate_server.store.database import StoreUnavailable, make_data_dir, open_database
from tallygate_server.store.writing.writer import PATIENCE_SEC, Writer
from tallygate_server.transport import rpc, sockets, tls

_SERVICES = tuple(f"tallygate.v1.{name}Service" for name in ("Ingest", "Report", "Admin"))
_GRACE_SEC = 10
_MOST_CALLS = 1024
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or a second core would silently share the port
    ("grpc.max_receive_message_length", rpc.MAX_MESSAGE_BYTES),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", rpc.KEEPALIVE_MS // 2),
    ("grpc.http2.max_ping_strikes", 0),
)


@dataclass(frozen=True)
class Core:
    address: str
    database: str
    tokens: Tokens


@asynccontextmanager
async def running_core(
    settings: Settings, clock: Callable[[], Receipt] = Receipt.now
) -> AsyncIterator[Core]:
    if len(settings.cores) > 1:
        raise SettingsError("grpc: a core listens on one address")
    vocabulary = load_vocabulary(settings.vocabulary)
    credentials = tls.server_credentials(settings)
    sockets.listen(settings.grpc, "grpc").close()  # gRPC would not say why it cannot bind
    make_data_dir(settings)

    async with AsyncExitStack() as stack:
        database = stack.enter_context(open_database(settings))
        schema.require_current(database, migrate=settings.migrate or not settings.database_url)
        writer = Writer(database)
        stack.push_async_callback(writer.close)
        tally = Tally(writer)
        stack.push_async_callback(_flush_if_possible, tally)
        upkeep = Upkeep(settings, database, writer, tally)
        config = LiveConfig(database, writer, vocabulary)
        await config.refresh()
        tokens = Tokens(database, writer)
        await tokens.keep_in_file(settings.token_path("admin"), "local-admin", ["admin"])
        await tokens.keep_in_file(
            settings.token_path("facade"), "local-facade", ["ingest", "bridge"]
        )

        server = grpc.aio.server(
            interceptors=[Gate(Access(tokens, require_ingest_token=settings.require_ingest_token))],
            options=_OPTIONS,
            maximum_concurrent_rpcs=_MOST_CALLS,
        )
        intake = Intake(writer, tally, clock)
        ingest = IngestService(
            intake, tally, Policy(settings, vocabulary, lambda: config.current, config.keyed_hash)
        )
        admin = AdminService(database, writer, tokens, config, upkeep)
        ingest_pb2_grpc.add_IngestServiceServicer_to_server(ingest, server)  # type: ignore[arg-type]
        report_pb2_grpc.add_ReportServiceServicer_to_server(ReportService(database, upkeep), server)
        admin_pb2_grpc.add_AdminServiceServicer_to_server(admin, server)
        status = _Health()
        await status.set_all(serving=True)
        health_pb2_grpc.add_HealthServicer_to_server(status, server)
        reflection.enable_server_reflection(
            (*_SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME), server
        )
        port = _bind(server, settings.grpc, credentials)
        await server.start()
        stack.push_async_callback(server.stop, _GRACE_SEC)
        stack.push_async_callback(status.enter_graceful_shutdown)

        for job in (upkeep.run(), every(0.5, "reading the config", lambda: status.follow(config))):
            stack.callback(asyncio.create_task(job).cancel)
        yield Core(f"{settings.grpc.rpartition(':')[0]}:{port}", str(database), tokens)


class _Health(health.aio.HealthServicer):
    async def follow(self, config: LiveConfig) -> None:
        """Reading the config is also the proof that the store can be reached."""
        serving = False
        try:
            async with asyncio.timeout(PATIENCE_SEC):
                await config.refresh()
            serving = True
        except TimeoutError:
            raise StoreUnavailable("the database does not answer") from None
        finally:
            await self.set_all(serving=serving)

    async def set_all(self, *, serving: bool) -> None:
        states = health_pb2.HealthCheckResponse
        for service in ("", *_SERVICES):
            await self.set(service, states.SERVING if serving else states.NOT_SERVING)


def _bind(server: grpc.aio.Server, address: str, credentials: grpc.ServerCredentials | None) -> int:
    try:
        if credentials:
            return server.add_secure_port(address, credentials)
        return server.add_insecure_port(address)
    except RuntimeError:
        raise OperatorError(f"cannot listen on {address} (--grpc)") from None


async def _flush_if_possible(tally: Tally) -> None:
    with suppress(StoreUnavailable):
        await tally.flush()
