"""A kind of record is declared once, and a declaration that is incomplete fails here."""

import pytest

from tallygate.v1 import admin_pb2, ingest_pb2, report_pb2
from tallygate_server.core.kinds import KINDS
from tallygate_server.settings import Settings
from tallygate_server.store import tables


def test_every_table_export_name_and_rpc_belongs_to_one_kind():
    rpcs = ingest_pb2.DESCRIPTOR.services_by_name["IngestService"].methods_by_name
    assert sorted(kind.rpc for kind in KINDS) == sorted(n for n in rpcs if n.startswith("Ingest"))
    assert sorted(kind.number for kind in KINDS) == sorted(report_pb2.RecordKind.values())[1:]
    assert sorted(kind.table.name for kind in KINDS) == sorted(t.name for t in tables.RECORD_TABLES)
    assert len({kind.route for kind in KINDS}) == len(KINDS)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.table.name)
def test_a_kind_names_its_retention_and_every_id_that_can_be_erased(kind):
    subjects = admin_pb2.EraseRequest.DESCRIPTOR.oneofs_by_name["subject"].fields
    erasable = {field.name for field in subjects}
    assert kind.dated_by in kind.table.columns
    assert kind.retention_setting in Settings.__struct_fields__
    assert {place.subject for place in kind.ids} <= erasable
    declared = {place.column for place in kind.ids}
    assert erasable & set(kind.table.columns.keys()) <= declared <= set(kind.table.columns.keys())
