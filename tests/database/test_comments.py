"""Every table, view and column tells a DBA what it holds. Only PostgreSQL keeps comments."""

import sqlalchemy as sa

from tallygate_server.store.tables import metadata
from tests.harness import databases
from tests.harness.processes import tallygate


def comments(url):
    found = {}
    with databases.connect(url) as connection:
        inspector = sa.inspect(connection)
        schema = connection.scalar(sa.text("SELECT current_schema()"))
        for name in {*inspector.get_table_names(schema), *inspector.get_view_names(schema)}:
            if name != "alembic_version":
                found[name] = inspector.get_table_comment(name)["text"]
                found |= {f"{name}.{c['name']}": c["comment"] for c in inspector.get_columns(name)}
    return found


def test_every_table_view_and_column_has_a_comment(postgresql):
    with databases.empty_schema(postgresql) as url:
        tallygate("db", "upgrade", database_url=url)
        found = comments(url)
        tallygate("db", "downgrade", "0001", database_url=url)
        assert not any(comments(url).values())

    assert found.keys() > {*metadata.tables, "pings.os", "report_pings.os"}
    lacking = sorted(name for name, comment in found.items() if not comment)
    assert not lacking, (
        f"no comment on {', '.join(lacking)}. In the revision that adds each, give"
        ' comment="..." to op.create_table and to sa.Column; store/tables.py needs none'
    )
