"""Reports as JSON and CSV."""

import csv
import io
from urllib.parse import urlencode

import pytest

from tallygate_server.store.reports import REPORTS
from tests.dashboard.records import FORMULA, MARKUP, day


def csv_rows(reply):
    return list(csv.DictReader(io.StringIO(reply.body.decode())))


def test_the_list_describes_every_report(filled):
    listed = {report["name"]: report for report in filled.get_admin("/api/reports").json()}
    assert listed.keys() == REPORTS.keys()
    assert "os" in listed["installs"]["filters"]
    assert listed["installs"]["default_by"] == ["day"]


@pytest.mark.parametrize("name", REPORTS)
def test_json_and_csv_hold_the_rows_that_grpc_gives(filled, name):
    filters = {"app": "frob"} if REPORTS[name].needs else {}
    steps = ["loop_start", "loop_end"] if name == "funnel" else []
    rows = filled.report(name, steps=steps, **filters)
    path = f"/api/reports/{name}?{urlencode(filters | {'steps': ','.join(steps)})}"
    assert filled.get_admin(path).json() == rows
    reply = filled.get_admin(f"{path}&format=csv")
    assert reply.headers["Content-Type"] == "text/csv; charset=utf-8"
    assert reply.headers["Content-Disposition"] == f'attachment; filename="{name}.csv"'
    assert csv_rows(reply) == [
        {column: "" if value is None else str(value) for column, value in row.items()}
        for row in rows
    ]


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("install-failures?by=total", [{"installs": 1}]),
        (f"install-failures?by=total&since={day(40)}", [{"installs": 2}]),
        (f"install-failures?by=version&until={day(30)}", [{"version": "0.9", "installs": 1}]),
        (
            "errors?by=module,code&code=E03",
            [{"module": "session", "code": "E03", "events": 1, "installations": 1}],
        ),
        ("install-failures?by=total&since=45d&where=version!=0.9", [{"installs": 1}]),
        ("install-failures?by=total&since=45d&version=0.9&where=version~IMG", [{"installs": 2}]),
        (
            "events?app=frob&by=props.cached&name=build&props.cached=true",
            [{"props.cached": "true", "events": 1, "installations": 1}],
        ),
        (
            "events?app=frob&by=month&name=lint&stat=props.ms",
            [
                {"month": f"{day(15):%Y-%m}", "events": 11, "installations": 1}
                | {"ms_sum": 55, "ms_median": 5, "ms_p95": 10}
            ],
        ),
        (
            "events?app=frob&by=name&limit=1",
            [
                {"name": "lint", "events": 11, "installations": 1},
                {"name": "(other)", "events": 6, "installations": 3},
            ],
        ),
        (
            "adoption?by=sdk&os=",
            [{"sdk": "go", "stream": "heartbeat", "pings": 1, "instance_ids": 1}],
        ),
    ],
)
def test_days_groupings_and_filters_apply(filled, query, rows):
    assert filled.get_admin(f"/api/reports/{query}").json() == rows


def test_a_formula_is_text_in_csv_and_untouched_in_json(filled):
    path = "/api/reports/adoption?by=version"
    assert {row["version"] for row in filled.get_admin(path).json()} == {"9.2.0", MARKUP, FORMULA}
    in_csv = {row["version"] for row in csv_rows(filled.get_admin(f"{path}&format=csv"))}
    assert in_csv == {"9.2.0", MARKUP, f"'{FORMULA}"}


def test_caveats_come_as_headers(filled):
    notes = filled.get_admin(f"/api/reports/install-funnel?since={day(200)}").headers.get_all(
        "X-Report-Note"
    )
    assert len(notes) == 2
    assert "past event retention" in notes[1]


@pytest.mark.parametrize(
    ("path", "status", "field", "named"),
    [
        ("/api/reports/nope", 404, "name", "active-users"),
        ("/api/nope", 404, "", "nothing at this address"),
        ("/api/reports/installs?format=xml", 400, "format", "json, csv"),
        ("/api/reports/installs?since=yesterday", 400, "since", "YYYY-MM-DD"),
        ("/api/reports/installs?since=2026-02-02&until=2026-02-01", 400, "since", "after"),
        ("/api/reports/installs?by=colour", 400, "by", "'colour'"),
        ("/api/reports/installs?colour=red", 400, "filters", "'colour'"),
        ("/api/reports/installs?%ED%A0%80%00=%FF", 400, "filters", "filters by"),
        ("/api/reports/installs?since=7d&since=9d", 400, "since", "twice"),
        ("/api/reports/installs?limit=-1", 400, "limit", "whole number"),
        ("/api/reports/installs?where=os", 400, "where", "KEY=VALUE"),
    ],
)
def test_a_bad_question_gets_json_that_names_the_cause(filled, path, status, field, named):
    reply = filled.get_admin(path)
    error = reply.json()["error"]
    assert (reply.status, error["field"], error["reason"]) == (status, field, reply.reason)
    assert named in error["message"]
