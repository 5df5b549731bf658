"""AdminService."""

from collections.abc import Mapping
from datetime import datetime

from tallygate.v1 import admin_pb2, admin_pb2_grpc
from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.access.gate import caller
from tallygate_server.core.access.tokens import SESSION_LIFETIME, Kind, Tokens
from tallygate_server.core.apps.registry import Registry
from tallygate_server.core.apps.removal import Removal
from tallygate_server.core.config import LiveConfig
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.kinds.declaration import RecordKind
from tallygate_server.core.privacy import Privacy
from tallygate_server.core.rules import fields
from tallygate_server.core.services.apps import AppCalls
from tallygate_server.core.upkeep.erasing import Eraser
from tallygate_server.core.upkeep.purging import Deleted, Purger
from tallygate_server.refusal import Refusal
from tallygate_server.store.tables import Row

_LONGEST_NAME = 64
_SCOPES = {
    number: name.removeprefix("SCOPE_").lower()
    for name, number in admin_pb2.Scope.items()
    if number
}


class AdminService(AppCalls, admin_pb2_grpc.AdminServiceServicer):
    def __init__(
        self,
        tokens: Tokens,
        config: LiveConfig,
        purger: Purger,
        eraser: Eraser,
        registry: Registry,
        removal: Removal,
    ) -> None:
        super().__init__(registry, removal)
        self._tokens = tokens
        self._config = config
        self._purger = purger
        self._eraser = eraser
        self._privacy = Privacy(config.keyed_hash)

    async def CreateToken(
        self, request: admin_pb2.CreateTokenRequest, context: object
    ) -> admin_pb2.CreateTokenResponse:
        if len(request.name) > _LONGEST_NAME or not request.name.isprintable():
            message = f"name must be {_LONGEST_NAME} printable characters at most"
            raise Refusal(pb.REASON_INVALID_VALUE, message, "name")
        if not request.scopes or not set(request.scopes) <= set(_SCOPES):
            message = f"scopes must be some of {', '.join(_SCOPES.values())}"
            raise Refusal(pb.REASON_INVALID_VALUE, message, "scopes")
        scopes = [name for number, name in _SCOPES.items() if number in request.scopes]
        token, secret = await self._tokens.create(request.name, scopes)
        return admin_pb2.CreateTokenResponse(token=_described(token), secret=secret)

    async def ListTokens(
        self, request: admin_pb2.ListTokensRequest, context: object
    ) -> admin_pb2.ListTokensResponse:
        return admin_pb2.ListTokensResponse(tokens=map(_described, await self._tokens.listed()))

    async def RevokeToken(
        self, request: admin_pb2.RevokeTokenRequest, context: object
    ) -> admin_pb2.RevokeTokenResponse:
        token_id = _the_one_meant(await self._tokens.listed(), request.id)["id"]
        await self._tokens.revoke(token_id)
        revoked = _the_one_meant(await self._tokens.listed(), token_id)
        return admin_pb2.RevokeTokenResponse(token=_described(revoked))

    async def CreateSignInCode(
        self, request: admin_pb2.CreateSignInCodeRequest, context: object
    ) -> admin_pb2.CreateSignInCodeResponse:
        return admin_pb2.CreateSignInCodeResponse(code=await self._tokens.create_code(caller.get()))

    async def CreateSession(
        self, request: admin_pb2.CreateSessionRequest, context: object
    ) -> admin_pb2.CreateSessionResponse:
        return admin_pb2.CreateSessionResponse(
            secret=await self._tokens.create_session(caller.get()),
            lifetime_sec=int(SESSION_LIFETIME.total_seconds()),
        )

    async def EndSession(
        self, request: admin_pb2.EndSessionRequest, context: object
    ) -> admin_pb2.EndSessionResponse:
        if caller.get()["kind"] != Kind.SESSION:
            raise Refusal(pb.REASON_INVALID_VALUE, "this token is not a session's")
        await self._tokens.revoke(caller.get()["id"])
        return admin_pb2.EndSessionResponse()

    async def GetConfig(
        self, request: admin_pb2.GetConfigRequest, context: object
    ) -> admin_pb2.GetConfigResponse:
        return admin_pb2.GetConfigResponse(config=await self._config.refresh())

    async def UpdateConfig(
        self, request: admin_pb2.UpdateConfigRequest, context: object
    ) -> admin_pb2.UpdateConfigResponse:
        config = await self._config.update(request.config, list(request.update_mask.paths))
        return admin_pb2.UpdateConfigResponse(config=config)

    async def Purge(
        self, request: admin_pb2.PurgeRequest, context: object
    ) -> admin_pb2.PurgeResponse:
        purged = await self._purger.purge_now()
        return admin_pb2.PurgeResponse(deleted=_deleted(purged.counts), notes=purged.notes)

    async def Erase(
        self, request: admin_pb2.EraseRequest, context: object
    ) -> admin_pb2.EraseResponse:
        if (subject := request.WhichOneof("subject")) is None:
            raise Refusal.missing("subject")
        if subject == "received":
            erased = await self._erase_received(request.received)
        else:
            value = fields.identifier(getattr(request, subject), subject)
            if subject == "install_id":
                value = value.lower()
            # An id with a private shape is stored as a hash, but the first release kept it as sent.
            erased = await self._eraser.erase_id(subject, value, self._privacy.stored_id(value))
        return admin_pb2.EraseResponse(deleted=_deleted(erased.counts), notes=erased.notes)

    async def _erase_received(self, span: admin_pb2.ReceivedSpan) -> Deleted:
        if (kind := next((kind for kind in KINDS if kind.number == span.kind), None)) is None:
            raise Refusal.missing("kind")
        since, until = (
            datetime.fromisoformat(
                fields.client_time(getattr(span, name), name, present=span.HasField(name))
            )
            for name in ("since", "until")
        )
        if until <= since:
            raise Refusal(pb.REASON_INVALID_VALUE, "until must be later than since", "until")
        act = self._eraser.count_received if span.count_only else self._eraser.erase_received
        return await act(kind, since, until)


def _the_one_meant(tokens: list[Row], handle: str) -> Row:
    found = [token for token in tokens if token["id"] == handle] or [
        token for token in tokens if handle and token["name"] == handle and not token["revoked_at"]
    ]
    if len(found) > 1:
        raise Refusal(pb.REASON_INVALID_VALUE, "several tokens have that name; give the id", "id")
    if not found:
        raise Refusal(pb.REASON_NOT_FOUND, "no token has that id or name", "id")
    return found[0]


def _described(token: Row) -> admin_pb2.Token:
    scopes = [number for number, name in _SCOPES.items() if name in token["scopes"].split()]
    described = admin_pb2.Token(id=token["id"], name=token["name"], scopes=scopes)
    for name in ("created_at", "revoked_at"):
        if token[name]:
            getattr(described, name).FromDatetime(datetime.fromisoformat(token[name]))
    return described


def _deleted(counts: Mapping[RecordKind, int]) -> list[admin_pb2.Deleted]:
    return [admin_pb2.Deleted(kind=kind.number, count=n) for kind, n in counts.items()]
