"""Issues, checks and revokes bearer tokens. A secret is never stored, only its hash."""

import asyncio
import enum
import hashlib
import secrets
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.config import LiveConfig
from tallygate_server.errors import OperatorError
from tallygate_server.refusal import Refusal
from tallygate_server.store import tokens as stored
from tallygate_server.store.columns import instant
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.tables import Row
from tallygate_server.store.writing.writer import PATIENCE_SEC, Writer

SESSION_LIFETIME = timedelta(days=7)
_CODE_LIFETIME = timedelta(minutes=15)


class Kind(enum.StrEnum):
    API = "api"
    CODE = "code"
    SESSION = "session"


class Tokens:
    def __init__(self, database: Database, writer: Writer, config: LiveConfig) -> None:
        self._database = database
        self._writer = writer
        self._config = config

    async def create(self, name: str, scopes: Iterable[str]) -> tuple[Row, str]:
        issued = await self._issue(Kind.API, name, scopes)
        await self._config.refresh()  # so that it holds in an outage that begins now
        return issued

    async def create_code(self, parent: Row | None = None) -> str:
        return (await self._issue(Kind.CODE, "sign-in code", (), _CODE_LIFETIME, parent))[1]

    async def create_session(self, parent: Row) -> str:
        return (await self._issue(Kind.SESSION, "session", ["read"], SESSION_LIFETIME, parent))[1]

    async def listed(self) -> list[Row]:
        return await self._database.look_up(stored.of_kind, Kind.API)

    async def revoke(self, token_id: str) -> None:
        await self._writer.transact(stored.revoke, token_id, _now())
        await self._config.refresh()

    async def check(self, secret: str) -> Row:
        """The live token that has this secret."""
        if not secret:
            raise Refusal(pb.REASON_UNAUTHENTICATED, "this needs a bearer token")
        token = await self._find(_hash(secret))
        if not token or token["revoked_at"] or (token["expires_at"] or "9") <= _now():
            raise Refusal(pb.REASON_UNAUTHENTICATED, "the token is unknown, expired or revoked")
        return token

    async def keep_in_file(self, path: Path, name: str, scopes: Iterable[str]) -> None:
        """Make sure that the file holds a live token, for commands on this machine."""
        try:
            if path.exists():
                try:
                    await self.check(path.read_text(errors="replace").strip())
                    path.chmod(0o600)
                    return
                except Refusal:
                    pass
            _, secret = await self.create(name, scopes)
            partial = path.with_suffix(f".{secrets.token_hex(4)}")
            partial.touch(mode=0o600)
            partial.write_text(f"{secret}\n")
            partial.replace(path)
        except OSError as error:
            raise OperatorError(f"cannot write {path}: {error.strerror}") from None

    async def _issue(
        self,
        kind: Kind,
        name: str,
        scopes: Iterable[str],
        lifetime: timedelta | None = None,
        parent: Row | None = None,
    ) -> tuple[Row, str]:
        secret = f"tg{kind[0]}_{secrets.token_hex(32)}"
        token = {
            "secret_hash": _hash(secret),
            "id": secrets.token_hex(6),
            "kind": kind.value,
            "name": name,
            "scopes": " ".join(scopes),
            # Always the API token at the root, so that revoking it ends all that came of it.
            "parent_id": parent and (parent["parent_id"] or parent["id"]),
            "created_at": _now(),
            "expires_at": lifetime and instant(datetime.now(UTC) + lifetime),
            "revoked_at": None,
        }
        await self._writer.transact(stored.add, token)
        return token, secret

    async def _find(self, secret_hash: str) -> Row | None:
        if known := self._config.tokens.get(secret_hash):
            return known
        if self._config.is_fresh:  # it may be newer than the last read
            with suppress(StoreUnavailable, TimeoutError):
                async with asyncio.timeout(PATIENCE_SEC):
                    return await self._database.look_up(stored.find, secret_hash)
        raise StoreUnavailable("the token cannot be checked")


def _hash(secret: str) -> str:
    # 256 random bits cannot be guessed, so a slow hash would add nothing.
    return hashlib.sha256(secret.encode()).hexdigest()


def _now() -> str:
    return instant(datetime.now(UTC))
