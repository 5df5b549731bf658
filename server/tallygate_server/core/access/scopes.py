"""Who may call what. An RPC that is not listed here is closed to everyone."""

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.access.tokens import Kind, Tokens
from tallygate_server.core.kinds import KINDS
from tallygate_server.refusal import Refusal
from tallygate_server.store.tables import Row

_OPEN = "open"
_PUBLIC_INGEST = "public"  # open, unless `require_ingest_token` is set
_SIGN_IN = "read, or a sign-in code; never a session"

_NEEDS = {
    "/grpc.health.v1.Health/Check": _OPEN,
    "/grpc.health.v1.Health/Watch": _OPEN,
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": _OPEN,
    "/tallygate.v1.IngestService/GetRemoteConfig": _OPEN,
    **{f"/tallygate.v1.IngestService/{kind.rpc}": kind.scope for kind in KINDS},
    "/opentelemetry.proto.collector.logs.v1.LogsService/Export": _PUBLIC_INGEST,
    "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export": _PUBLIC_INGEST,
    "/opentelemetry.proto.collector.trace.v1.TraceService/Export": _PUBLIC_INGEST,
    "/tallygate.v1.IngestService/RecordRefusals": "ingest",
    "/tallygate.v1.ReportService/ListReports": "read",
    "/tallygate.v1.ReportService/ListSources": "read",
    "/tallygate.v1.ReportService/RunReport": "read",
    "/tallygate.v1.ReportService/Export": "read",
    "/tallygate.v1.ReportService/GetMetrics": "read",
    "/tallygate.v1.LiveService/ListNewest": "read",
    "/tallygate.v1.AlertService/ListAlerts": "read",
    "/tallygate.v1.AlertService/SendTestAlert": "admin",
    "/tallygate.v1.AdminService/CreateSession": _SIGN_IN,
    "/tallygate.v1.AdminService/EndSession": "read",
    "/tallygate.v1.AdminService/CreateSignInCode": "admin",
    "/tallygate.v1.AdminService/CreateToken": "admin",
    "/tallygate.v1.AdminService/ListTokens": "admin",
    "/tallygate.v1.AdminService/RevokeToken": "admin",
    "/tallygate.v1.AdminService/CreateApp": "admin",
    "/tallygate.v1.AdminService/ListApps": "read",
    "/tallygate.v1.AdminService/DeleteApp": "admin",
    "/tallygate.v1.AdminService/GetConfig": "admin",
    "/tallygate.v1.AdminService/UpdateConfig": "admin",
    "/tallygate.v1.AdminService/Purge": "admin",
    "/tallygate.v1.AdminService/Erase": "admin",
}


class Access:
    def __init__(self, tokens: Tokens, *, require_ingest_token: bool) -> None:
        self._tokens = tokens
        self._public_ingest = "ingest" if require_ingest_token else _OPEN

    async def admit(self, method: str, authorization: str) -> Row | None:
        """Refuse the call, or return the caller's token if the call needed one."""
        needed = _NEEDS.get(method)
        if needed == _PUBLIC_INGEST:
            needed = self._public_ingest
        if needed == _OPEN:
            return None
        scheme, _, secret = authorization.partition(" ")
        token = await self._tokens.check(secret.strip() if scheme.lower() == "bearer" else "")
        if needed is None:
            raise Refusal(pb.REASON_FORBIDDEN, "this call has been given no scope")
        if needed == _SIGN_IN:
            if token["kind"] == Kind.CODE:
                return token
            needed = "admin" if token["kind"] == Kind.SESSION else "read"
        if not {needed, "admin"} & set(token["scopes"].split()):
            raise Refusal(pb.REASON_FORBIDDEN, f"this needs a token with scope {needed}")
        return token
