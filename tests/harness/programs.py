"""Programs that some tests need. Without one, a test is skipped, but fails in CI."""

import os
import shutil

import pytest


def program(name):
    if found := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin"):
        return found
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
