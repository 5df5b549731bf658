"""LiveService."""

import asyncio
from collections.abc import Sequence
from datetime import UTC, datetime

import msgspec

from tallygate.v1 import live_pb2, live_pb2_grpc
from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.core.kinds import KINDS
from tallygate_server.core.kinds.declaration import RecordKind
from tallygate_server.core.privacy import Privacy
from tallygate_server.core.rules import fields
from tallygate_server.core.services import exporting
from tallygate_server.core.services.selecting import selected
from tallygate_server.refusal import Refusal
from tallygate_server.store import arrivals
from tallygate_server.store.database import Database
from tallygate_server.store.tables import Row
from tallygate_server.store.upkeep.erasures import EARLIEST

_USUAL_RECORDS = 50
_MOST_RECORDS = 1000
_MOST_RECORD_BYTES = 3 * 1024 * 1024  # with the refusals, under gRPC's default limit of 4 MiB
_MOST_REFUSALS = 2000


class LiveService(live_pb2_grpc.LiveServiceServicer):
    def __init__(self, database: Database, privacy: Privacy) -> None:
        self._database = database
        self._privacy = privacy

    async def ListNewest(
        self, request: live_pb2.ListNewestRequest, context: object
    ) -> live_pb2.ListNewestResponse:
        if not 0 <= request.limit <= _MOST_RECORDS:
            message = f"limit must be from 0 to {_MOST_RECORDS:,}"
            raise Refusal(pb.REASON_INVALID_VALUE, message, "limit")
        limit, kinds, now = request.limit or _USUAL_RECORDS, _kinds(request), datetime.now(UTC)
        since = EARLIEST
        if request.HasField("since"):
            since = max(since, fields.client_time(request.since, "since", present=True))

        found: list[tuple[RecordKind, Row]] = []
        for kind in kinds:
            condition = selected(kind, request, self._privacy)
            rows = await self._database.scan(
                arrivals.newest, kind.table, condition, since, str(now.date()), limit + 1
            )
            found += ((kind, row) for row in rows)
        found.sort(key=lambda each: each[1]["received_at"], reverse=True)
        records = await asyncio.to_thread(_as_many_as_fit, found[:limit])
        response = live_pb2.ListNewestResponse(records=records, has_more=len(found) > len(records))
        response.now.FromDatetime(now)

        if not request.HasField("id"):
            refused = await self._database.scan(arrivals.refused_lately, now)
            if request.kinds or request.app:
                routes = {route for kind in kinds for route in (kind.route, *kind.other_routes)}
                refused = [each for each in refused if each.key.route in routes]
            for key, count, last_at in refused[:_MOST_REFUSALS]:
                total = response.refusals.add(**key._asdict(), count=count)
                total.last_at.FromJsonString(last_at)
        return response


def _kinds(request: live_pb2.ListNewestRequest) -> list[RecordKind]:
    if not request.kinds:
        return [kind for kind in KINDS if not request.app or kind.belongs_to_apps]
    kinds = [kind for kind in KINDS if kind.number in request.kinds]
    if len(kinds) < len(set(request.kinds)):
        raise Refusal(pb.REASON_INVALID_VALUE, "kinds names no kind of record", "kinds")
    return kinds


def _as_many_as_fit(found: Sequence[tuple[RecordKind, Row]]) -> list[live_pb2.StoredRecord]:
    records, room = [], _MOST_RECORD_BYTES
    for kind, row in found:
        key = msgspec.json.encode([row[column.name] for column in kind.table.primary_key])
        (text,) = exporting.exported(kind, [row])
        record = live_pb2.StoredRecord(kind=kind.number, key=key.decode(), json=text)
        record.received_at.FromJsonString(row["received_at"])
        if (room := room - record.ByteSize()) < 0:
            break
        records.append(record)
    return records
