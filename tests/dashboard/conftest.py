import pytest

from tests.dashboard import records
from tests.harness.browser import chromium
from tests.harness.gateway import Gateway


@pytest.fixture(scope="package")
def filled(tmp_path_factory):
    """A gateway that holds exactly what records.py sends. Tests send it nothing more."""
    gateway = Gateway(tmp_path_factory.mktemp("dashboard"))
    try:
        records.send(gateway)
        yield gateway
    finally:
        gateway.stop()


# Playwright keeps an event loop running in this thread, so it must not outlive the module.
@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started
