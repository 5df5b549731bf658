"""The README's examples run, and the docs' links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.manual import DOCS, ROOT, code_blocks
from tests.harness.processes import environment
from tests.harness.programs import program

README = ROOT / "README.md"
PAGES = sorted(DOCS.glob("*.md"))


def example(language, containing):
    (block,) = (block for block in code_blocks(README, language) if containing in block)
    return block


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_readme_stores_an_event_by_curl_and_a_ping_by_grpc(start_gateway):
    gateway = start_gateway()
    env = environment(**gateway.settings) | {"no_proxy": "*"}
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    shell = example("sh", "curl").replace(". .venv/bin/activate", "")
    shell = shell.replace("http://127.0.0.1:8080", gateway.url)
    python = example("python", "grpc").replace("127.0.0.1:50051", gateway.settings["grpc"])

    by_grpc = subprocess.check_output([sys.executable, "-c", python], env=env, text=True)
    assert "OUTCOME_STORED" in by_grpc
    program("curl")
    by_curl = subprocess.check_output(["sh", "-ec", shell], env=env, text=True)
    assert re.search(r"^build +1 +1$", by_curl, re.MULTILINE), by_curl


def test_the_example_requests_of_lowkey_and_analytics_are_stored(start_gateway):
    program("curl")
    gateway = start_gateway()
    blocks = (block for block in code_blocks(DOCS / "http.md", "sh") if "bridge" not in block)
    shell = "".join(blocks).replace("127.0.0.1:8080", gateway.url)
    subprocess.run(["sh", "-ec", shell], env=os.environ | {"no_proxy": "*"}, check=True)
    for kind in ("installs", "install-events", "analytics"):
        assert len(gateway.export(kind)) == 1


@pytest.mark.parametrize(
    "page", [README, ROOT / "CONTRIBUTING.md", *PAGES], ids=lambda page: page.name
)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if f"(docs/{page.name})" not in README.read_text()] == []
