"""What a kind of record declares about itself.

Ingest, access, export, retention, erasure, copying, the spool and sharding read this
declaration and name no kind. What every kind must decide has no default to be forgotten.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import msgspec

from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1 import report_pb2
from tallygate.v1.admin_pb2 import OperatorConfig
from tallygate_server.core.privacy import Changes, Privacy
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import Vocabulary
from tallygate_server.refusal import Refusal
from tallygate_server.settings import Settings
from tallygate_server.store.tables import Row, Table

Item = TypeVar("Item")


class Verdict(msgspec.Struct, gc=False):
    """What the rules made of one item."""

    row: Row | Refusal
    changes: Changes
    client_version: str
    # One column of the row's key as the first release had it, if it is different now.
    former_key: Row | None = None


@dataclass(frozen=True)
class Policy:
    """What the operator has decided. `config` can change while the gateway runs."""

    settings: Settings
    vocabulary: Vocabulary
    config: Callable[[], OperatorConfig]
    keyed_hash: Callable[[str], str]
    app_with_key: Callable[[str], str | None] = lambda key: None  # gives the app's name
    # Whether, on this day, this app may use this event name.
    admits_name: Callable[[str, str, str], bool] = lambda day, app, name: True

    @cached_property
    def privacy(self) -> Privacy:
        return Privacy(self.keyed_hash, self.settings.drop_keys, self.settings.exempt_keys)


class Rules(Protocol):
    """Turns the request of a kind's RPC into verdicts, and their results into its response."""

    def count(self, request: Any) -> int:
        """How many items the request holds."""

    def judge(self, request: Any, receipt: Receipt) -> Iterator[Verdict]:
        """A verdict for each item, made only when it is asked for."""

    def respond(self, request: Any, verdicts: list[Verdict], results: Sequence[pb.Result]) -> Any:
        """`results` has one for each verdict."""


class IdPlace(NamedTuple):
    """Where records hold an id that can be erased: a column, or a member of its JSON."""

    subject: str  # the field of EraseRequest
    column: str
    member: str | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class RecordKind:
    number: report_pb2.RecordKind.ValueType  # whose name is the kind's name in `tallygate export`
    table: Table
    rpc: str  # the method of IngestService
    route: str  # outcomes are counted under this HTTP route, whichever way the items came in
    scope: Literal["public", "bridge"]
    rules: Callable[[Policy], Rules]
    retention_setting: str
    ids: tuple[IdPlace, ...]
    # The column that dates a record, which a retry repeats; `received_at` if clients send no time.
    dated_by: str
    # Fields that are the same in every record, and so are exported but not stored.
    constants: Row
    # Puts back into an exported record what storing it moved, if anything.
    reassemble: Callable[[Row], None] | None
    # Only for a kind with several ways in: its further routes, and the one that a call belongs to.
    other_routes: tuple[str, ...] = ()
    route_of: Callable[[Any], str] | None = None

    @property
    def belongs_to_apps(self) -> bool:
        """Then its records are selected by their app, and deleted with it."""
        return "app" in self.table.columns


def judge_each(
    items: Iterable[Item],
    rule: Callable[[Item, Receipt, Changes], Row],
    client_version: Callable[[Item], str],
    receipt: Receipt,
    proto_field: Callable[[Item, str], str] = lambda _, field: field,
) -> Iterator[Verdict]:
    """For the usual kind, where a rule makes one row of one item or raises a `Refusal`.

    `proto_field` gives the path in the item of a field that JSON names otherwise.
    """
    for item in items:
        changes: Changes = []
        row: Row | Refusal
        try:
            row = rule(item, receipt, changes)
        except Refusal as refusal:
            row = refusal.at(proto_field(item, refusal.field))
        yield Verdict(row, changes, client_version(item))
