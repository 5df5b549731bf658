"""Puts the core together, and takes it apart in an order that loses nothing it has accepted."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from tallygate.v1 import (
    admin_pb2_grpc,
    alerts_pb2_grpc,
    ingest_pb2_grpc,
    live_pb2_grpc,
    report_pb2_grpc,
)
from tallygate_server.core.access.gate import Gate
from tallygate_server.core.access.open_streams import MOST_STREAMS, OpenStreams
from tallygate_server.core.access.scopes import Access
from tallygate_server.core.access.tokens import Tokens
from tallygate_server.core.alerts.alerting import Alerts
from tallygate_server.core.apps.name_limit import NameLimit
from tallygate_server.core.apps.registry import Registry
from tallygate_server.core.apps.removal import Removal
from tallygate_server.core.attachment import Attachment
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.health import SERVICES, Health
from tallygate_server.core.ingest.drain import Drain
from tallygate_server.core.ingest.intake import Intake
from tallygate_server.core.ingest.keeper import Keeper
from tallygate_server.core.ingest.reserve import Reserve
from tallygate_server.core.ingest.tally import Tally
from tallygate_server.core.kinds.declaration import Policy
from tallygate_server.core.last_known import LastKnown
from tallygate_server.core.privacy import Privacy
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import load_vocabulary
from tallygate_server.core.services import otlp
from tallygate_server.core.services.admin import AdminService
from tallygate_server.core.services.alerts import AlertService
from tallygate_server.core.services.ingest import IngestService
from tallygate_server.core.services.live import LiveService
from tallygate_server.core.services.reports import ReportService
from tallygate_server.core.upkeep.erasing import Eraser
from tallygate_server.core.upkeep.jobs import every
from tallygate_server.core.upkeep.purging import Purger
from tallygate_server.core.upkeep.retention import Retention
from tallygate_server.core.upkeep.screen import Screen
from tallygate_server.errors import OperatorError
from tallygate_server.settings import Settings, SettingsError
from tallygate_server.store.database import StoreUnavailable, make_data_dir, open_database
from tallygate_server.store.reports import ROLLED_UP
from tallygate_server.store.rollups.building import Builder
from tallygate_server.store.writing.spool import Spool
from tallygate_server.store.writing.writer import Writer
from tallygate_server.transport import rpc, sockets, tls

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
        writer = Writer(database)
        stack.push_async_callback(writer.close)
        last_known = LastKnown(settings.data_path, database)
        config = LiveConfig(database, writer, vocabulary, last_known)
        tokens = Tokens(database, writer, config)
        attachment = Attachment(settings, database, writer, config, tokens)
        await attachment.start()
        database.failures.are_logged = True

        spool = Spool(
            settings.data_path / "spool", settings.spool_max_bytes, lambda: config.database_id
        )
        stack.push_async_callback(spool.close)
        await spool.find_files()
        reserve = Reserve(database, writer, settings.data_path)
        await reserve.measure()
        keeper = Keeper(writer, spool, reserve)
        tally = Tally(keeper)
        stack.push_async_callback(_if_possible, tally.flush)
        retention = Retention(settings, database, writer, config)
        purger = Purger(database, writer, spool, config, retention)
        screen = Screen(database, config, LastKnown(settings.data_path, database, "erasures"))
        eraser = Eraser(database, writer, spool, config, screen)
        with suppress(StoreUnavailable):  # then the erasures that it last knew apply
            await eraser.follow_up()
        apps = Registry(config, writer)
        names = NameLimit(database, writer, settings.max_event_names, lambda: clock().day)
        if config.is_fresh:
            await _if_possible(names.share)
        stack.push_async_callback(_if_possible, names.save)
        removal = Removal(database, writer, spool, apps, names)

        open_streams = OpenStreams()
        gate = Gate(Access(tokens, require_ingest_token=settings.require_ingest_token))
        server = grpc.aio.server(
            interceptors=[open_streams, gate],
            options=_OPTIONS,
            maximum_concurrent_rpcs=_MOST_CALLS + MOST_STREAMS,
        )
        intake = Intake(database, keeper, screen, tally, clock)
        policy = Policy(
            settings,
            vocabulary,
            lambda: config.current,
            config.keyed_hash,
            apps.name_of,
            names.admits,
        )
        ingest = IngestService(intake, tally, policy)
        admin = AdminService(tokens, config, purger, eraser, apps, removal)
        privacy = Privacy(config.keyed_hash)
        reports = ReportService(
            database, retention, tally, spool, vocabulary, privacy, settings.report_timeout_sec
        )
        ingest_pb2_grpc.add_IngestServiceServicer_to_server(ingest, server)  # type: ignore[arg-type]
        report_pb2_grpc.add_ReportServiceServicer_to_server(reports, server)
        admin_pb2_grpc.add_AdminServiceServicer_to_server(admin, server)
        live_pb2_grpc.add_LiveServiceServicer_to_server(LiveService(database, privacy), server)
        alerts = Alerts(settings, database, writer, config, keeper, spool)
        stack.push_async_callback(alerts.close)
        alerts_pb2_grpc.add_AlertServiceServicer_to_server(AlertService(alerts), server)
        otlp.OtlpServices(intake, tally, policy).add_to(server)
        status = Health(keeper, config)
        await status.update()
        health_pb2_grpc.add_HealthServicer_to_server(status, server)
        reflection.enable_server_reflection(
            (*SERVICES, *otlp.SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME), server
        )
        port = _bind(server, settings.grpc, credentials)
        await server.start()
        stack.push_async_callback(server.stop, _GRACE_SEC)
        stack.push_async_callback(open_streams.end_all)
        stack.push_async_callback(status.enter_graceful_shutdown)

        for job in (
            status.follow(),
            alerts.run(),
            every(1, "saving counts", tally.flush),
            *(every(2, "rolling up", Builder(database, writer, s).catch_up) for s in ROLLED_UP),
            every(0.5, "reading the config", attachment.keep_up),
            every(1, "trying a write", keeper.check),
            every(0.5, "draining the spool", Drain(spool, writer, config, screen, reserve).run),
            every(0.5, "measuring the disk", reserve.measure),
            every(600, "retention", purger.purge_by_the_clock),
            every(0.1, "following erasures", eraser.follow_up),
            every(1, "completing erasures", eraser.sweep),
            every(1, "sharing event names", names.share),
            every(60, "deleting apps' records", removal.finish_interrupted),
        ):
            stack.callback(asyncio.create_task(job).cancel)
        yield Core(f"{settings.grpc.rpartition(':')[0]}:{port}", str(database), tokens)


def _bind(server: grpc.aio.Server, address: str, credentials: grpc.ServerCredentials | None) -> int:
    try:
        if credentials:
            return server.add_secure_port(address, credentials)
        return server.add_insecure_port(address)
    except RuntimeError:
        raise OperatorError(f"cannot listen on {address} (--grpc)") from None


async def _if_possible(save: Callable[[], Awaitable[None]]) -> None:
    with suppress(StoreUnavailable):
        await save()
