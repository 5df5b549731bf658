"""The pages of an app, and those of single records."""

from datetime import timedelta

import pytest

from tests.dashboard.records import KEY, MARKUP, day
from tests.dashboard.visiting import navigation_of, text_of

MONDAY = day(15) - timedelta(day(15).weekday())


@pytest.mark.parametrize(
    ("path", "said"),
    [
        ("/?app=frob", "Active installations 3 nothing to compare with Events 17 "),
        ("/?app=quiet", "No data yet"),
        ("/errors?app=frob", "Timeout build 2.0 1 1"),
        ("/event?app=frob&name=build", "props.cached Events Installations false 1 1 true 1 1"),
        ("/event?app=frob&name=build", f"{MARKUP} CSV props.{MARKUP} Events"),
        ("/event?app=frob&name=lint", "All others 3 1 Show all The median is 5, and p95 is 10."),
        ("/releases?app=frob", f"2.0 nothing to compare with \N{EN DASH} {day(15)} 2 66.7% 50.0%"),
        ("/cohorts?app=frob", f"{MONDAY.day} {MONDAY:%b} 3 67 % 0 %"),
        ("/funnel?app=frob&steps=build,init", "1. build 2 100.0% \N{EN DASH} 2. init 0 0.0% 0.0%"),
        ("/explore?app=frob&report=events&by=props.cached", "(none) 15 3 false 1 1 true 1 1"),
        (
            f"/explore?app=frob&report=events&by=month&since={day(15)}&until={day(15)}",
            "(part) 14 3",
        ),
        ("/connect?app=frob", f"X-App-Key: {KEY}"),
        ("/live?app=quiet", "Nothing has arrived yet"),
        ("/timeline?id=nobody", "No record holds the id nobody"),
    ],
)
def test_a_page_shows(filled, path, said):
    assert said in text_of(filled.get_admin(path))


def test_an_app_has_none_of_the_contracts_pages(filled):
    pages = navigation_of(filled.get_admin("/?app=frob"))
    assert pages[:6] == ["Overview", "Events", "Errors", "Releases", "Cohorts", "Funnel"]


def test_the_page_of_no_event_leads_to_the_list(filled):
    assert filled.get_admin("/event?app=frob").headers["Location"] == "./events?app=frob"


def test_a_timeline_goes_by_the_clients_clock(filled):
    said = text_of(filled.get_admin("/timeline?id=x"))
    assert "3 records of x" in said
    assert said.index("12:00:01 deploy") < said.index("12:00:00 build") < said.index(":00 init")


def test_every_report_can_be_explored(filled):
    for report in filled.get_admin("/api/reports").json():
        if report["takes_steps"]:
            continue
        app = "app=frob&" if "app" in report["needs"] else ""
        reply = filled.get_admin(f"/explore?{app}report={report['name']}")
        assert reply.status == 200, report["name"]
        assert "Rows CSV" in text_of(reply), report["name"]
