"""Serves the pages of single records: the newest, and those of one id."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

import msgspec
from aiohttp import web

from tallygate.v1 import live_pb2, report_pb2
from tallygate_server.dashboard.views.visit import Visit

_NEWEST_RECORDS = 30
_NEWEST_REFUSALS = 12
_MOST_OF_ONE_ID = 500
# Of each of these, a record has at least one, and the first that it has counts.
_CLIENT_TIMES = ("occurred_at", "t", "sent_at", "received_at")
_NAMES = ("name", "event_name", "sdk", "component", "outcome", "telemetry_type")
_DETAILS = ("error", "code", "failure_class", "loop_stage", "sdk_version")
_IDS = ("installation_id", "instance_id", "install_id", "machine_id")


@dataclass(frozen=True)
class Record:
    kind: str
    received_at: datetime
    stored: dict[str, Any]

    @classmethod
    def read(cls, record: live_pb2.StoredRecord) -> Self:
        kind = report_pb2.RecordKind.Name(record.kind).removeprefix("RECORD_KIND_")
        stored = msgspec.json.decode(record.json)
        return cls(kind.lower().replace("_", "-"), record.received_at.ToDatetime(UTC), stored)

    @property
    def name(self) -> str:
        return self._first_of(_NAMES)

    @property
    def detail(self) -> str:
        """What best tells it from the others of its name."""
        return self._first_of(_DETAILS)

    @property
    def happened_at(self) -> datetime:
        return datetime.fromisoformat(self._first_of(_CLIENT_TIMES))

    @property
    def is_failure(self) -> bool:
        says_so = {"failed", "error_occurred"} & {self.name, self.stored.get("outcome")}
        return bool(says_so or self.stored.get("error"))

    @property
    def fields(self) -> list[tuple[str, str, bool]]:
        """Each that has a value: its name, its text, and whether it is an id with a timeline."""
        return [
            (name, value if isinstance(value, str) else _json(value), name in _IDS)
            for name, value in self.stored.items()
            if value not in (None, "", [], {})
        ]

    def _first_of(self, names: Iterable[str]) -> str:
        return next((self.stored[name] for name in names if self.stored.get(name)), "")


async def live(request: web.Request) -> web.Response:
    visit = await Visit.begin(request)
    wanted = live_pb2.ListNewestRequest(app=visit.selection.app, limit=_NEWEST_RECORDS)
    newest = await visit.client.list_newest(wanted)
    return visit.render(
        "live.html",
        records=[Record.read(each) for each in newest.records],
        refusals=newest.refusals[:_NEWEST_REFUSALS],
        is_paused=bool(visit.selection.option("paused")),
    )


async def timeline(request: web.Request) -> web.Response:
    """It searches every app and contract, since it answers what is held on someone."""
    visit = await Visit.begin(request)
    found = live_pb2.ListNewestResponse()
    if held_id := visit.selection.option("id").strip():
        wanted = live_pb2.ListNewestRequest(id=held_id, limit=_MOST_OF_ONE_ID)
        found = await visit.client.list_newest(wanted)
    records = sorted(map(Record.read, found.records), key=lambda r: r.happened_at, reverse=True)
    return visit.render("timeline.html", id=held_id, records=records, has_more=found.has_more)


def _json(value: object) -> str:
    return msgspec.json.format(msgspec.json.encode(value), indent=0).decode()
