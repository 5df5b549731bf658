"""Calls the core on behalf of a visitor."""

from collections.abc import Awaitable, Sequence
from typing import TypeVar

import grpc
from aiohttp import web

from tallygate.v1 import (
    admin_pb2,
    admin_pb2_grpc,
    events_pb2,
    live_pb2,
    live_pb2_grpc,
    report_pb2,
    report_pb2_grpc,
    source_pb2,
)
from tallygate_server.transport import rpc

T = TypeVar("T")

CORES = web.AppKey("cores", rpc.Cores)
SESSION_COOKIE = "tallygate_session"
_OUR_SECRETS = ("tga_", "tgc_", "tgs_")
_QUICK_SEC = 5
_REPORT_SEC = 300  # the first report over many days also builds their summaries


class Client:
    def __init__(self, request: web.Request, secret: str | None = None) -> None:
        self._cores = request.app[CORES]
        self._metadata = _bearer(_secret_of(request) if secret is None else secret)

    async def create_session(self) -> admin_pb2.CreateSessionResponse:
        call = admin_pb2_grpc.AdminServiceStub(self._cores.pick()).CreateSession
        request = admin_pb2.CreateSessionRequest()
        return await _answer(call(request, timeout=_QUICK_SEC, metadata=self._metadata))

    async def end_session(self) -> None:
        call = admin_pb2_grpc.AdminServiceStub(self._cores.pick()).EndSession
        request = admin_pb2.EndSessionRequest()
        await _answer(call(request, timeout=_QUICK_SEC, metadata=self._metadata))

    async def list_reports(self) -> report_pb2.ListReportsResponse:
        stub = report_pb2_grpc.ReportServiceStub(self._cores.pick())
        request = report_pb2.ListReportsRequest()
        return await _answer(stub.ListReports(request, timeout=_QUICK_SEC, metadata=self._metadata))

    async def list_apps(self) -> Sequence[events_pb2.App]:
        call = admin_pb2_grpc.AdminServiceStub(self._cores.pick()).ListApps
        request = admin_pb2.ListAppsRequest()
        return (await _answer(call(request, timeout=_QUICK_SEC, metadata=self._metadata))).apps

    async def list_sources(self, app: str) -> source_pb2.ListSourcesResponse:
        call = report_pb2_grpc.ReportServiceStub(self._cores.pick()).ListSources
        request = source_pb2.ListSourcesRequest(app=app)
        return await _answer(call(request, timeout=_REPORT_SEC, metadata=self._metadata))

    async def list_newest(self, request: live_pb2.ListNewestRequest) -> live_pb2.ListNewestResponse:
        call = live_pb2_grpc.LiveServiceStub(self._cores.pick()).ListNewest
        return await _answer(call(request, timeout=_REPORT_SEC, metadata=self._metadata))

    async def report(self, request: report_pb2.RunReportRequest) -> report_pb2.RunReportResponse:
        stub = report_pb2_grpc.ReportServiceStub(self._cores.pick())
        return await _answer(stub.RunReport(request, timeout=_REPORT_SEC, metadata=self._metadata))

    async def core_metrics(self, channel: grpc.aio.Channel) -> report_pb2.GetMetricsResponse:
        stub, request = report_pb2_grpc.ReportServiceStub(channel), report_pb2.GetMetricsRequest()
        return await _answer(stub.GetMetrics(request, timeout=_QUICK_SEC, metadata=self._metadata))


def _secret_of(request: web.Request) -> str:
    """A sign-in proxy adds a bearer token of its own, which must not hide the visitor's cookie."""
    scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
    is_ours = scheme.lower() == "bearer" and secret.strip().startswith(_OUR_SECRETS)
    return secret if is_ours else request.cookies.get(SESSION_COOKIE, "")


def _bearer(secret: str) -> rpc.Metadata:
    """gRPC carries only printable ASCII, and no token is anything else."""
    secret = secret.strip()
    return rpc.bearer(
        secret if secret.isascii() and secret.isprintable() and len(secret) < 200 else ""
    )


async def _answer(call: Awaitable[T]) -> T:
    try:
        return await call
    except grpc.RpcError as error:
        raise rpc.refusal_from(error) from None
