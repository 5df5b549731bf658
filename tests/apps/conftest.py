import pytest

from tests.harness.apps import App
from tests.harness.gateway import Gateway


@pytest.fixture
def app(gateway):
    """A new app on the shared gateway, on each database."""
    return App(gateway)


@pytest.fixture(scope="session")
def _on_sqlite(tmp_path_factory):
    started = Gateway(tmp_path_factory.mktemp("apps"), log_level="debug")
    yield started
    started.stop()


@pytest.fixture
def one_app(_on_sqlite):
    """A new app, for a test that no database could change. Its gateway logs all that it can."""
    return App(_on_sqlite)
