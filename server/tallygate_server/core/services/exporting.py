"""How a stored row is spelled when it leaves."""

import msgspec

from tallygate_server.core.kinds.declaration import RecordKind
from tallygate_server.store import columns
from tallygate_server.store.tables import Row


def exported_columns(kind: RecordKind) -> list[str]:
    return [*kind.constants, *kind.table.columns.keys()]


def exported(kind: RecordKind, rows: list[Row]) -> list[str]:
    times = [column.key for column in kind.table.columns if column.type is columns.INSTANT]
    documents = [column.key for column in kind.table.columns if column.type is columns.JSON]
    records: list[Row] = [kind.constants | row for row in rows]
    for record in records:
        for name in times:  # to whole seconds or milliseconds, as clients write them
            record[name] = record[name][:-1].removesuffix("000").removesuffix(".000") + "Z"
        for name in documents:
            record[name] = msgspec.json.decode(record[name])
        if kind.reassemble:
            kind.reassemble(record)
    return [msgspec.json.encode(record).decode() for record in records]
