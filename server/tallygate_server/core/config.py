"""What a core must know of its database to take a record: the operator's config and the tokens.

It is read again twice a second, so ingest never waits for it, and it outlasts an outage.
"""

import asyncio
import hashlib
import secrets
from typing import Any

from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.admin_pb2 import OperatorConfig
from tallygate.v1.lowkey_pb2 import RemoteConfig
from tallygate_server.core.last_known import LastKnown
from tallygate_server.core.rules.vocabulary import Vocabulary
from tallygate_server.refusal import Refusal
from tallygate_server.store import config as stored_config
from tallygate_server.store.database import Database, StoreUnavailable
from tallygate_server.store.tables import Row
from tallygate_server.store.writing.writer import PATIENCE_SEC, Writer

_DEFAULTS = RemoteConfig(enabled=True, sample_rate=1.0, flush_interval_sec=600, ttl_sec=300)
_LONGEST_VERSION = 64
# Random values that the first core gives a database, and that `db copy` carries along.
_DATABASE_ID = "gateway.database_id"
_HASH_KEY = "gateway.hash_key"


class LiveConfig:
    def __init__(
        self, database: Database, writer: Writer, vocabulary: Vocabulary, last_known: LastKnown
    ) -> None:
        self._last_known = last_known
        self._database = database
        self._writer = writer
        self._vocabulary = vocabulary
        self._loading = asyncio.Lock()  # so that an older read cannot overtake a newer one
        self.is_fresh = False  # whether the last read succeeded
        self.stored: dict[str, Any] = {}
        self.tokens: dict[str, Row] = {}  # by the hash of their secret
        self.current = OperatorConfig(lowkey=_DEFAULTS)

    @property
    def database_id(self) -> str:
        return str(self.stored[_DATABASE_ID])

    def keyed_hash(self, text: str) -> str:
        """The same on every core of this database, and not to be guessed without its key."""
        key = self.stored[_HASH_KEY].encode()
        return hashlib.blake2b(text.encode(), key=key, digest_size=16).hexdigest()

    async def refresh(self) -> OperatorConfig:
        async with self._loading:
            known = await self._database.look_up(stored_config.snapshot)
            if not {_DATABASE_ID, _HASH_KEY} <= known["config"].keys():
                fresh = {_DATABASE_ID: secrets.token_hex(8), _HASH_KEY: secrets.token_hex(32)}
                await self._writer.transact(stored_config.add_missing, fresh)
                known = await self._database.look_up(stored_config.snapshot)
            self.is_fresh = True
            self._adopt(known)
            await asyncio.to_thread(self._last_known.save, known)
        return self.current

    async def refresh_in_time(self) -> None:
        try:
            async with asyncio.timeout(PATIENCE_SEC):
                await self.refresh()
        except (StoreUnavailable, TimeoutError) as error:
            self.is_fresh = False
            raise StoreUnavailable(str(error) or "the database does not answer") from None

    def recall(self) -> bool:
        """Fall back on what this machine last knew. False if it never reached the database."""
        if known := self._last_known.read():
            self._adopt(known)
        return bool(known)

    def _adopt(self, known: dict[str, Any]) -> None:
        self.stored, self.current = known["config"], _assemble(known["config"])
        self.tokens = {token["secret_hash"]: token for token in known["tokens"]}

    async def update(self, config: OperatorConfig, paths: list[str]) -> OperatorConfig:
        changes: dict[str, object] = {}
        for path in paths:
            if path == "sdk_latest_versions":
                for sdk, version in config.sdk_latest_versions.items():
                    changes[f"{path}.{self._known_sdk(sdk)}"] = _version(version, "latest_version")
            else:
                changes[path] = self._checked(config, path)
        if not changes:
            raise Refusal(pb.REASON_MISSING_FIELD, "nothing to change", "update_mask")
        await self._writer.transact(stored_config.update, changes)
        return await self.refresh()

    def _checked(self, config: OperatorConfig, path: str) -> object:
        lowkey = config.lowkey
        match path:
            case "enforce":
                return config.enforce
            case "lowkey.enabled":
                return lowkey.enabled
            case "lowkey.sample_rate":
                return _between(lowkey.sample_rate, 0, 1, "sample_rate")
            case "lowkey.flush_interval_sec":
                return _between(lowkey.flush_interval_sec, 1, 604_800, "flush_interval_sec")
            case "lowkey.ttl_sec":
                return _between(lowkey.ttl_sec, 0, 604_800, "ttl_sec")
            case "lowkey.latest_version":
                return _version(lowkey.latest_version, "latest_version")
            case "lowkey.dropped_events":
                names = self._vocabulary["lowkey.event_name"]
                return sorted({names.require(n, "dropped_events") for n in lowkey.dropped_events})
        raise Refusal(pb.REASON_INVALID_VALUE, f"the config has no field {path}", "update_mask")

    def _known_sdk(self, name: str) -> str:
        lists = [self._vocabulary[f"axonflow.{kind}"] for kind in ("sdk", "plugin")]
        for allowed in lists:
            if found := allowed.find(name):
                return found
        raise Refusal.off_allowlist("sdk", name, " or ".join(each.described for each in lists))


def _assemble(stored: dict[str, Any]) -> OperatorConfig:
    """A name that a later release wrote is passed over."""
    config = OperatorConfig(lowkey=_DEFAULTS, enforce=stored.get("enforce", False))
    for path, value in stored.items():
        group, _, name = path.partition(".")
        if group == "sdk_latest_versions" and value:
            config.sdk_latest_versions[name] = value
        elif path == "lowkey.dropped_events":
            config.lowkey.dropped_events.extend(value)
        elif group == "lowkey" and name in RemoteConfig.DESCRIPTOR.fields_by_name:
            setattr(config.lowkey, name, value)
    return config


def _between(value: float, least: int, most: int, field: str) -> float:
    if not least <= value <= most:
        raise Refusal(pb.REASON_INVALID_VALUE, f"{field} must be from {least} to {most:,}", field)
    return value


def _version(value: str, field: str) -> str:
    if len(value) > _LONGEST_VERSION or not value.isprintable():
        message = f"{field} must be {_LONGEST_VERSION} printable characters at most"
        raise Refusal(pb.REASON_INVALID_VALUE, message, field)
    return value.strip()
