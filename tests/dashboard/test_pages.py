"""What the pages say: with data, without any, and when something is wrong."""

import socket
from urllib.parse import urlsplit

import pytest
from aiohttp.test_utils import make_mocked_request

from tallygate.v1 import outcome_pb2
from tallygate_server.dashboard.app import make_app
from tallygate_server.dashboard.pages import PAGES
from tallygate_server.dashboard.rendering import ADVICE
from tallygate_server.dashboard.views import ingest_address
from tallygate_server.refusal import reason_name
from tallygate_server.settings import Settings
from tests.dashboard.records import ERROR_CODES, day
from tests.dashboard.visiting import links_of, text_of, with_cookie
from tests.harness import bodies
from tests.harness.gateway import ANY_PORTS, request
from tests.harness.processes import Process, eventually


@pytest.mark.parametrize(
    ("path", "said"),
    [
        ("/", "Active installations 3 ↑ 50% from 2"),
        ("/", "Install success 75% ↑ 25.0 pts from 50%"),
        ("/", "Pings 5 from 0"),
        ("/", "The previous period has nothing before"),
        ("/?range=7d", "Install success 100% no earlier figure"),
        ("/adoption?stream=sandbox", "Pings 1 from 0"),
        ("/adoption?os=", "OS is (none) \N{MULTIPLICATION SIGN} Pings 1 from 0"),
        ("/adoption", "SDKs make a new one for every ping"),
        ("/installs", "Median duration 1m 30s ↓ 50% from 3m"),
        ("/installs", "Completed 3 75.0% Failed 1 25.0%"),
        (f"/installs?since={day(40)}&until={day(40)}", "Install attempts 2 from 0"),
        ("/installs?range=365d", "The range reaches past event retention"),
        ("/installs?os=plan9", "Nothing matches"),
        ("/usage?module=memory", "Active installations 1 from 0"),
        ("/usage?module=memory", "Feature events 1 from 0"),
        ("/errors", "Installations affected 1 from 0"),
        ("/errors", "Never add the two together"),
        ("/health", "1 off_allowlist rejected Route /v1/ping Field sdk"),
        ("/health?outcome=rejected", "Otherwise mend the client"),
        ("/health?outcome=bucketed", "Value Gold The record is stored, with unknown"),
    ],
)
def test_a_page_shows_the_figure_or_its_caveat(filled, path, said):
    assert said in text_of(filled.get_admin(path))


def test_the_chart_pairs_each_day_with_the_one_a_period_before(filled):
    said = text_of(filled.get_admin(f"/installs?since={day(21)}&until={day(2)}"))
    assert f"{day(20)} 1 2 {day(19)} 0 0" in said
    assert f"{day(3)} 1 0 {day(2)} 2 0" in said


@pytest.mark.parametrize("path", PAGES)
def test_every_link_on_a_page_leads_somewhere_and_no_markup_gets_through(filled, path):
    for link in links_of(filled.get_admin(path)):
        reply = filled.get_admin(link)
        assert reply.status == 200, link
        if reply.headers.get_content_type() == "text/html":
            assert b"<img src=x" not in reply.body, link
            assert b"<b>cobol" not in reply.body, link


def test_a_long_table_is_cut_short_and_links_to_the_whole(filled):
    page = filled.get_admin("/errors")
    assert f"Show all {len(ERROR_CODES)}" in text_of(page)
    assert ERROR_CODES[-1] not in text_of(page)
    (link,) = (link for link in links_of(page) if "table=" in link)
    assert set(ERROR_CODES) <= set(text_of(filled.get_admin(link)).split())


def test_every_reason_has_advice():
    assert ADVICE.keys() == {"bucketed", *map(reason_name, outcome_pb2.Reason.values())}


@pytest.mark.parametrize("path", ["/", "/login", "/nope", "/api/reports", "/static/icon.svg"])
def test_every_answer_forbids_scripts_frames_and_sniffing(filled, path):
    headers = filled.get_admin(path).headers
    policy = headers["Content-Security-Policy"]
    assert {"default-src 'none'", "frame-ancestors 'none'"} <= set(policy.split("; "))
    assert "script" not in policy
    assert "unsafe" not in policy
    assert headers["X-Content-Type-Options"] == "nosniff"


@pytest.mark.parametrize(
    ("path", "status", "said"),
    [
        ("/nope", 404, "No such page"),
        ("/static/nope.css", 404, "No such page"),
        ("/logout", 405, "takes POST"),
        ("/?range=week", 400, "one of today, 7d"),
        ("/?range=7d&since=2026-01-01", 400, "either range, or since and until"),
        ("/?since=2026-02-30", 400, "YYYY-MM-DD"),
        ("/?until=0001-01-01", 400, "2000-01-01 or later"),
        ("/?since=2026-02-02&until=2026-02-01", 400, "is after the last"),
        ("/?since=2020-01-01&until=9999-12-31", 400, "3,660 days at most"),
        ("/?metric=nope", 400, "metric must be one of installations"),
        ("/?table=nope", 400, "table must be one of"),
        ("/usage?os=linux", 400, "no filter 'os'; it filters by module"),
        ("/usage?%3Cb%3E=1", 400, "no filter '<b>'"),
        ("/installs?os=a&os=b", 400, "given twice"),
        ("/installs?os=%00%FF%ED%A0%80", 200, "Nothing matches"),
        ("/usage?since=9999-12-31&until=9999-12-31&module=x", 200, "31 Dec 9999"),
        ("/usage?until=2000-01-01&module=x", 200, "3 Dec 1999"),
    ],
)
def test_an_odd_address_gets_a_clear_page(filled, path, status, said):
    reply = filled.get_admin(path)
    assert reply.status == status
    assert said in text_of(reply)


@pytest.mark.parametrize("path", [b"/installs?os=\xff", b"/api/reports/\xff", b"/login?code=\xff"])
def test_an_address_that_is_not_utf8_is_a_400(filled, path):
    admin = urlsplit(filled.admin_url)
    head = b"Host: localhost\r\nAuthorization: Bearer %b" % filled.token.encode()
    with socket.create_connection((admin.hostname, admin.port), timeout=60) as connection:
        connection.sendall(b"GET %b HTTP/1.1\r\n%b\r\n\r\n" % (path, head))
        assert connection.makefile("rb").readline().split()[1] == b"400"


@pytest.mark.parametrize(
    ("form", "status"), [(b"\xff=%ff&token", 401), (b"x" * 40_000, 413)], ids=["damaged", "huge"]
)
def test_an_odd_form_gets_a_clear_page(filled, form, status):
    reply = request(filled.admin_url, "POST", "/login", form)
    assert (reply.status, reply.headers.get_content_type()) == (status, "text/html")


def test_without_a_core_people_get_a_page_and_programs_json(tmp_path):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        nowhere = {"grpc": f"127.0.0.1:{unanswered.getsockname()[1]}", "data_dir": tmp_path}
        facade = Process(tmp_path, "facade", **ANY_PORTS | nowhere)
        try:
            url, visitor = facade.places["Dashboard"], with_cookie("tgs_0")
            for method, path in (("GET", "/"), ("GET", "/login?code=x"), ("POST", "/logout")):
                reply = request(url, method, path, headers=visitor)
                assert (reply.status, reply.headers["Set-Cookie"]) == (503, None)
                assert "the core cannot be reached" in text_of(reply)
            assert request(url, "GET", "/api/reports").json()["error"]["reason"] == "unavailable"
        finally:
            facade.stop()


def test_until_data_comes_the_pages_say_how_to_connect(start_gateway):
    gateway = start_gateway()
    axonflow = f"export AXONFLOW_CHECKPOINT_URL={gateway.url}/v1/ping "
    lowkey = f"export LOWKEY_TELEMETRY_URL={gateway.url} "
    analytics = f"export ANALYTICS_BASE_URL={gateway.url} "
    everyone = [axonflow, lowkey, analytics]

    def shown(path):
        said = text_of(gateway.get_admin(path))
        return [line for line in everyone if line in said]

    assert {path: shown(path) for path in PAGES} == {
        "/": everyone,
        "/adoption": [axonflow],
        "/installs": [lowkey],
        "/usage": [analytics],
        "/errors": [analytics],
        "/health": everyone,
    }
    gateway.get("/favicon.ico")
    eventually(lambda: "not_found" in text_of(gateway.get_admin("/health")))
    assert shown("/") == everyone
    gateway.post("/v1/ping", bodies.ping())
    assert [shown(path) for path in ("/", "/installs", "/connect")] == [[], [lowkey], everyone]
    assert "Pings by day" in text_of(gateway.get_admin("/"))
    gateway.post("/collect", [bodies.event()])
    assert shown("/errors") == []


@pytest.mark.parametrize(
    ("public_host", "address"),
    [("t.example.com", "https://t.example.com"), ("t.lan:8080", "http://t.lan:8080")],
)
def test_the_instructions_name_the_public_host(start_gateway, public_host, address):
    said = text_of(start_gateway(public_host=public_host).get_admin("/connect"))
    assert f"LOWKEY_TELEMETRY_URL={address} " in said
    assert "Only this machine" not in said


@pytest.mark.parametrize(
    ("host", "address"),
    [
        ("box:8081", "http://box:8080"),
        ("[::1]:8081", "http://[::1]:8080"),
        ("[", "http://localhost:8080"),
    ],
)
def test_a_listener_on_every_address_is_named_as_the_visitor_reached_it(host, address):
    app = make_app(Settings(http="0.0.0.0:8080"), cores=None)
    assert ingest_address(make_mocked_request("GET", "/", {"Host": host}, app=app)) == address


def test_real_data_is_not_marked_as_made_up(filled):
    assert "made up" not in text_of(filled.get_admin("/"))
