"""Bytes on disk for each analytics event, indexes included."""

from benchmarks import load, servers
from benchmarks.figures import print_table
from tests.harness import databases

_EVENTS = 300_000
_SQLITE_SIZE = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
_POSTGRESQL_SIZE = "SELECT pg_total_relation_size('analytics_events')"


def _bytes_each(size_query: str, postgresql: str | None = None) -> str:
    with servers.tallygate(postgresql) as gateway:
        url = databases.url_of(gateway)
        load.grpc_calls(gateway.settings["grpc"], _EVENTS)
        servers.require_stored(url, "analytics_events", _EVENTS)
        return f"{databases.run_sql(url, size_query)[0][0] / _EVENTS:.0f}"


def run() -> None:
    with databases.postgresql_url() as postgresql:
        rows = [
            ("SQLite", _bytes_each(_SQLITE_SIZE)),
            ("PostgreSQL", _bytes_each(_POSTGRESQL_SIZE, postgresql)),
        ]
    print_table("Disk", ("Database", "Bytes for each event"), rows)
