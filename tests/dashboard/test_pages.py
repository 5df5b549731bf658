"""What the pages say, with data and when something is wrong."""

import socket
from urllib.parse import urlsplit

import pytest

from tallygate.v1 import outcome_pb2
from tallygate_server.dashboard.drawing.rendering import ADVICE
from tallygate_server.refusal import reason_name
from tests.dashboard.records import ERROR_CODES, day
from tests.dashboard.visiting import every_page, links_of, text_of, with_cookie
from tests.harness.gateway import ANY_PORTS, request
from tests.harness.processes import Process


@pytest.mark.parametrize(
    ("path", "said"),
    [
        ("/", "Active installations 3 ↑ 50% from 2"),
        ("/", "Install success 75% ↑ 25.0 pts from 50%"),
        ("/", "Pings 5 nothing to compare with"),
        ("/?range=7d", "Install success 100% nothing to compare with"),
        ("/?range=90d", "Install attempts 6 nothing to compare with"),
        ("/?range=today", "by hour"),
        ("/?range=365d", "by week"),
        ("/?since=2024-01-01", "by month"),
        ("/?grain=week", "Active installations by week"),
        ("/?module=memory", "Pings 5 nothing to compare with Not filtered by module"),
        ("/adoption?sdk=go&sdk=java", "Pings 2 "),
        ("/adoption?where=sdk!=go", "SDK is not go \N{MULTIPLICATION SIGN} Pings 4 "),
        ("/adoption?where=sdk~YTH", "SDK contains YTH \N{MULTIPLICATION SIGN} Pings 3 "),
        ("/adoption?of=java", "Pings by version CSV python go java"),
        ("/adoption?stream=sandbox", "Pings 1 "),
        ("/adoption?os=", "OS is (none) \N{MULTIPLICATION SIGN} Pings 1 "),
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
        ("/health?outcome=scrubbed", "The record is stored, without what this rule found"),
        ("/health?outcome=bucketed", "Value Gold The record is stored, with unknown"),
    ],
)
def test_a_page_shows_the_figure_or_its_caveat(filled, path, said):
    assert said in text_of(filled.get_admin(path))


def test_the_chart_pairs_each_day_with_the_same_weekday_of_the_earlier_period(filled):
    said = text_of(filled.get_admin(f"/installs?since={day(21)}&until={day(2)}"))
    assert f"{day(20)} 1 0 {day(19)} 0 2" in said
    assert f"{day(3)} 1 0 {day(2)} 2 0" in said


@pytest.mark.slow
def test_every_link_on_a_page_leads_somewhere_and_no_markup_gets_through(filled):
    pages = every_page("frob", "build")
    for link in {link for path in pages for link in links_of(filled.get_admin(path))}:
        reply = filled.get_admin(link)
        assert reply.status == 200, link
        if reply.headers.get_content_type() == "text/html":
            assert b"<img src=x" not in reply.body, link
            assert b"<b>cobol" not in reply.body, link


def test_days_before_the_first_record_are_a_gap(filled):
    said = text_of(filled.get_admin(f"/installs?since={day(72)}&until={day(69)}"))
    assert f"{day(71)} \N{EN DASH} {day(70)} 0 {day(69)} 0" in said


def test_a_long_table_is_cut_short_and_links_to_the_whole(filled):
    page = filled.get_admin("/errors")
    assert "All others … … … 3 1 Show all" in text_of(page)
    assert ERROR_CODES[-1] not in text_of(page)
    (link,) = (link for link in links_of(page) if "table=" in link)
    assert set(ERROR_CODES) <= set(text_of(filled.get_admin(link)).split())


def test_every_reason_has_advice():
    reasons = map(reason_name, outcome_pb2.Reason.values())
    assert ADVICE.keys() == {"bucketed", "scrubbed", *reasons}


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
        ("/?until=0001-01-01", 400, "from 2000-01-01 to"),
        ("/?since=2026-02-02&until=2026-02-01", 400, "is after the last"),
        ("/?since=2020-01-01&until=9998-12-31", 400, "3,660 days at most"),
        ("/?metric=nope", 400, "metric must be one of installations"),
        ("/?table=nope", 400, "table must be one of"),
        ("/usage?os=linux", 400, "no filter 'os'; it filters by app_version"),
        ("/usage?%3Cb%3E=1", 400, "no filter '<b>'"),
        ("/?range=7d&range=90d", 400, "given twice"),
        ("/?grain=year", 400, "grain must be one of hour, day"),
        ("/?where=os", 400, "where is KEY=VALUE"),
        ("/adoption?where=stream!=sandbox", 400, "stream takes one value"),
        ("/?app=nope", 404, "there is no app 'nope'"),
        ("/events", 404, "needs ?app=NAME"),
        ("/installs?app=frob", 404, "takes no app"),
        ("/explore?report=nope", 400, "report must be one of"),
        ("/explore?report=errors&by=modul", 200, "did you mean module?"),
        ("/timeline?id=%00%FF", 400, "broken character"),
        ("/installs?os=%00%FF%ED%A0%80", 200, "Nothing matches"),
        ("/usage?since=9998-12-31&until=9998-12-31&grain=month", 200, "31 Dec 9998"),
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


def test_real_data_is_not_marked_as_made_up(filled):
    assert "made up" not in text_of(filled.get_admin("/"))
