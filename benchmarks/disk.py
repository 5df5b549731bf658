"""Bytes on disk for each analytics event, indexes included."""

from benchmarks import load, servers
from benchmarks.figures import print_table
from tests.harness import databases

_EVENTS = 300_000
_SIZE_QUERIES = {
    "SQLite": "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
    "PostgreSQL": "SELECT pg_total_relation_size('analytics_events')",
}


def run() -> None:
    rows = []
    with databases.postgresql_url() as postgresql:
        for (name, query), server in zip(_SIZE_QUERIES.items(), (None, postgresql), strict=True):
            with servers.tallygate(server) as gateway:
                load.grpc_calls(gateway.settings["grpc"], _EVENTS)
                servers.require_stored(
                    url := databases.url_of(gateway), "analytics_events", _EVENTS
                )
                rows.append((name, f"{databases.run_sql(url, query)[0][0] / _EVENTS:.0f}"))
    print_table("Disk", ("Database", "Bytes for each event"), rows)
