"""Headless Chromium, which asks no server of its own accord."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.harness.programs import program

_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
_OFF_THE_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


@contextmanager
def chromium():
    """Playwright keeps an event loop running in this thread, so no async test may run inside."""
    executable = program(next(filter(shutil.which, _BROWSERS), _BROWSERS[0]))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=_OFF_THE_NETWORK)
        yield browser
        browser.close()
