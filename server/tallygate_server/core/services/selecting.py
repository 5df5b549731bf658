"""Which records a request means, when it names an app or an id."""

from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.live_pb2 import ListNewestRequest
from tallygate.v1.report_pb2 import ExportRequest
from tallygate_server.core.kinds.declaration import RecordKind
from tallygate_server.core.privacy import Privacy
from tallygate_server.core.rules import fields
from tallygate_server.refusal import Refusal
from tallygate_server.store.upkeep import conditions


def selected(
    kind: RecordKind, request: ExportRequest | ListNewestRequest, privacy: Privacy
) -> conditions.Condition:
    of_app: conditions.Condition = conditions.everything
    if request.app:
        if not kind.belongs_to_apps:
            raise Refusal(pb.REASON_FORBIDDEN_FIELD, "these records belong to no app", "app")
        of_app = conditions.holding(kind.table.c.app, None, fields.repaired(request.app))
    if not request.HasField("id"):
        return of_app
    return conditions.both(of_app, _holding_id(kind, fields.identifier(request.id, "id"), privacy))


def _holding_id(kind: RecordKind, sent: str, privacy: Privacy) -> conditions.Condition:
    """The records that erasing this id, under any of its names, would delete."""

    def stored_forms(subject: str) -> list[str]:
        value = sent.lower() if subject == "install_id" else sent
        # An id with a private shape is stored as a hash, but the first release kept it as sent.
        return sorted({value, privacy.stored_id(value)})

    return conditions.any_of(
        [
            conditions.holding(kind.table.c[place.column], place.member, value)
            for place in kind.ids
            for value in stored_forms(place.subject)
        ]
    )
