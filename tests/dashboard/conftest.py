import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.dashboard import records
from tests.harness.gateway import Gateway

_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
_OFF_THE_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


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
    executable = next(filter(None, map(shutil.which, _BROWSERS)), None)
    if executable is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"the browser tests need one of {', '.join(_BROWSERS)} on PATH")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=executable, args=_OFF_THE_NETWORK)
        yield chromium
        chromium.close()
