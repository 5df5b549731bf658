"""The dashboard in Chromium, behind an nginx that gives it a prefix and adds a bearer token."""

import socket
import subprocess

import pytest
from playwright.sync_api import expect

from tests.dashboard.visiting import visit
from tests.harness.processes import eventually
from tests.harness.programs import program

_CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
  access_log off;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
  scgi_temp_path .;
  server {{
    listen 127.0.0.1:{port};
    location /tools/tally/ {{
      proxy_pass {admin}/;
      proxy_set_header Authorization "Bearer eyJhbGciOiJub25lIn0.e30.";
    }}
    location ~ ^/named/?(.*) {{
      proxy_pass {admin}/$1$is_args$args;
      proxy_set_header X-Forwarded-Prefix /named;
    }}
  }}
}}
"""


@pytest.fixture(scope="module")
def proxy(filled, tmp_path_factory):
    folder = tmp_path_factory.mktemp("nginx")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    (folder / "nginx.conf").write_text(_CONFIG.format(port=address[1], admin=filled.admin_url))

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(address) == 0

    command = [program("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    with subprocess.Popen(command) as nginx:
        try:
            eventually(listens)
            yield f"http://127.0.0.1:{address[1]}"
        finally:
            nginx.terminate()


@pytest.mark.parametrize("prefix", ["/tools/tally", "/named"])
def test_a_visit_never_leaves_the_prefix(browser, filled, proxy, prefix):
    root, asked = proxy + prefix, []
    with browser.new_context() as context:
        tab = context.new_page()
        tab.on("request", lambda request: asked.append(request.url))
        tab.goto(f"{root}/installs?range=7d")
        tab.get_by_label("Read token").fill(filled.token)
        tab.get_by_role("button", name="Sign in").click()
        expect(tab).to_have_url(f"{root}/installs?range=7d")
        assert [cookie["path"] for cookie in context.cookies()] == [prefix]
        with tab.expect_download():
            tab.get_by_role("link", name="Versions as CSV").click()

        tab.goto(root)
        tab.get_by_role("link", name="Usage", exact=True).click()
        expect(tab).to_have_url(f"{root}/usage")
        assert tab.goto(f"{root}/no/such/page").status == 404
        expect(tab.locator(".card")).to_have_css("border-top-style", "solid")
        tab.get_by_role("link", name="Back to Overview").click()
        tab.get_by_role("button", name="Sign out").click()
        expect(tab).to_have_url(f"{root}/login")
        assert context.cookies() == []

        tab.goto(filled.sign_in_link.replace(filled.admin_url, root))
        expect(tab).to_have_url(f"{root}/")
    assert [url for url in asked if not url.startswith((root, "data:"))] == []


@pytest.mark.parametrize("prefix", ["//example.invalid", "https://example.invalid", "/..", '/"'])
def test_a_named_prefix_that_is_no_plain_path_is_ignored(filled, prefix):
    link = filled.sign_in_link.removeprefix(filled.admin_url)
    assert visit(filled, link, {"X-Forwarded-Prefix": prefix}).headers["Location"] == "./"
