"""The kinds of stored record, and how a row is spelled when it leaves."""

import msgspec

from tallygate.v1 import report_pb2
from tallygate_server.core.rules.analytics import PROPERTY_COLUMNS
from tallygate_server.store import columns, tables
from tallygate_server.store.tables import Row, Table

TABLES = {
    report_pb2.RECORD_KIND_PINGS: tables.pings,
    report_pb2.RECORD_KIND_SYNTHETIC: tables.synthetic_pings,
    report_pb2.RECORD_KIND_INSTALLS: tables.install_beacons,
    report_pb2.RECORD_KIND_INSTALL_EVENTS: tables.install_events,
    report_pb2.RECORD_KIND_ANALYTICS: tables.analytics_events,
}
KINDS = {table: kind for kind, table in TABLES.items()}

# The same in every record of a table, so not stored.
_CONSTANTS = {
    tables.install_beacons: {"schema": "lowkey.install.v1"},
    tables.install_events: {"schema": "lowkey.telemetry.v1"},
    tables.analytics_events: {"schema_version": "analytics.v2"},
}


def exported_columns(table: Table) -> list[str]:
    return [*_CONSTANTS.get(table, ()), *table.columns.keys()]


def exported(table: Table, rows: list[Row]) -> list[str]:
    times = [column.key for column in table.columns if column.type is columns.INSTANT]
    documents = [column.key for column in table.columns if column.type is columns.JSON]
    records: list[Row] = [_CONSTANTS.get(table, {}) | row for row in rows]
    for record in records:
        for name in times:  # to whole seconds or milliseconds, as clients write them
            record[name] = record[name][:-1].removesuffix("000").removesuffix(".000") + "Z"
        for name in documents:
            record[name] = msgspec.json.decode(record[name])
        if table is tables.analytics_events:
            typed = {key: record[name] for name, key in PROPERTY_COLUMNS.items() if record[name]}
            record["properties"] = typed | record["properties"]
    return [msgspec.json.encode(record).decode() for record in records]
