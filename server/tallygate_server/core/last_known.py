"""What a core last read from its database, kept in a file so that it can start without it."""

import hashlib
import logging
import os
import secrets
from pathlib import Path
from typing import Any

import msgspec

from tallygate_server import logs
from tallygate_server.store.database import Database


class LastKnown:
    def __init__(self, data_path: Path, database: Database, topic: str = "last-known") -> None:
        """What was known of one address says nothing of another, so each has its own file."""
        address = f"{database} {database.url.query.get('options', '')}"  # which can name a schema
        digest = hashlib.sha256(address.encode(errors="replace")).hexdigest()[:16]
        self._path = data_path / f"{topic}-{digest}.json"
        self._saved = b""
        self._has_warned = False

    def read(self) -> dict[str, Any] | None:
        try:
            self._saved = self._path.read_bytes()
            return msgspec.json.decode(self._saved, type=dict[str, Any])
        except (OSError, msgspec.MsgspecError):
            return None

    def save(self, known: dict[str, Any]) -> None:
        """Replace the file whole, if anything has changed. A failure costs no record now."""
        if (text := msgspec.json.encode(known, order="deterministic")) == self._saved:
            return
        partial = self._path.with_suffix(f".{secrets.token_hex(4)}")
        try:
            partial.touch(mode=0o600)
            with partial.open("wb") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
            self._saved, self._has_warned = text, False
        except OSError as error:
            partial.unlink(missing_ok=True)
            if not self._has_warned:
                self._has_warned = True
                logs.event(logging.WARNING, f"cannot write {self._path}", cause=error.strerror)
