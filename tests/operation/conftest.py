import pytest

from tests.harness.gateway import Gateway


@pytest.fixture(scope="module")
def module_gateway(request, tmp_path_factory):
    """A gateway on SQLite for one module, with the `SETTINGS` that the module has."""
    started = Gateway(tmp_path_factory.mktemp("gateway"), **getattr(request.module, "SETTINGS", {}))
    yield started
    started.stop()
