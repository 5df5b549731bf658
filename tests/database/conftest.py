import pytest

from tests.harness import databases


@pytest.fixture
def url(database_server, tmp_path):
    """A database with no tables at all."""
    if database_server is None:
        yield f"sqlite:///{tmp_path}/named.db"
    else:
        with databases.empty_schema(database_server) as empty:
            yield empty
