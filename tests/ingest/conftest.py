import pytest

from tests.harness import databases
from tests.harness.gateway import Gateway

pytest.register_assert_rewrite("tests.ingest.ways")


@pytest.fixture(scope="module")
def own_gateway(database_server, tmp_path_factory):
    """For a module that counts whole tables, fills them, or changes the config."""
    with databases.storage_settings(database_server) as storage:
        started = Gateway(tmp_path_factory.mktemp("own-gateway"), **storage)
        yield started
        started.stop()
