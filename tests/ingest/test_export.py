"""`tallygate export`."""

import csv
import io
import json
import subprocess

import pytest

from tallygate_server.cli.output import print_rows
from tallygate_server.formats import tabular
from tests.harness.bodies import batch, beacon, event, install_event, ping, properties
from tests.harness.processes import COMMAND, environment
from tests.ingest import ways

FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t1"]
AWKWARD = ['a,"b"', "two\nlines", "每天 🙂", "1.4.0-rc=1"]


def exported(gateway, *arguments):
    return [json.loads(line) for line in gateway.cli("export", *arguments).stdout.splitlines()]


def as_csv(gateway, *arguments):
    text = gateway.cli("export", *arguments, "--format", "csv").stdout
    return csv.DictReader(io.StringIO(text))


def on(day):
    return "--since", day, "--until", day


@pytest.fixture(scope="module")
def many(own_gateway):
    """The ids of three pages of events, all received in one instant."""
    events = [event(occurredAt="2026-02-01T12:00:00Z") for _ in range(2100)]
    ways.call_events(own_gateway, *events)
    return sorted(each["eventId"] for each in events)


def test_every_page_is_exported_once_under_one_header(own_gateway, many):
    for read in (exported, as_csv):
        records = read(own_gateway, "analytics", *on("2026-02-01"))
        assert sorted(record["event_id"] for record in records) == many


def test_a_reader_that_stops_early_gets_no_traceback(own_gateway, many):
    with subprocess.Popen(
        [*COMMAND, "export", "analytics", *on("2026-02-01")],
        env=environment(**own_gateway.settings),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as export:
        assert json.loads(export.stdout.readline())["event_id"] in many
        export.stdout.close()
        assert export.stderr.read() == b""


def test_since_and_until_include_their_whole_utc_days(own_gateway):
    times = ["03-01T23:59:59Z", "03-02T00:00:00Z", "03-03T23:59:59.999Z", "03-04T00:00:00Z"]
    ways.call_beacons(own_gateway, *(beacon(sent_at=f"2026-{at}") for at in reversed(times)))

    def sent(*limits):
        return [row["sent_at"][5:] for row in exported(own_gateway, "installs", *limits)]

    assert sent("--since", "2026-03-02", "--until", "2026-03-03") == times[1:3]
    assert sent("--since", "2026-03-03") == times[2:]
    assert sent("--until", "2026-03-01") == times[:1]


def test_a_record_is_flat_and_spelled_as_on_the_wire(own_gateway):
    props = {"big": 2**53 + 1, "n": 42, "yes": True}
    body = batch(events=[install_event(t="2026-04-01T10:00:00Z", props=props)])
    own_gateway.post("/v1/ingest", body)

    (record,) = exported(own_gateway, "install-events")
    assert (record["props"], record["is_test"], record["country"]) == (props, False, None)
    assert (record["schema"], record["agent_os"]) == ("lowkey.telemetry.v1", "linux")
    (row,) = as_csv(own_gateway, "install-events")
    assert list(row) == list(record)
    assert (json.loads(row["props"]), row["is_test"], row["country"]) == (props, "false", "")
    assert row["t"] == "2026-04-01T10:00:00Z"


def test_big_integers_leave_exactly(own_gateway):
    own = properties(odd=2**53 + 1, top=2**63 - 1)
    own_gateway.post("/collect", [event(occurredAt="2026-05-01T10:00:00Z", properties=own)])
    (record,) = exported(own_gateway, "analytics", *on("2026-05-01"))
    (row,) = as_csv(own_gateway, "analytics", *on("2026-05-01"))
    assert record["properties"] == json.loads(row["properties"]) == own


def test_csv_cells_stay_text_in_a_spreadsheet(own_gateway):
    for text in FORMULAS + AWKWARD:
        own_gateway.post("/v1/ping", ping(os=text))
    cells = [row["os"] for row in as_csv(own_gateway, "pings")]
    assert cells == [f"'{text}" for text in FORMULAS] + AWKWARD
    assert [record["os"] for record in exported(own_gateway, "pings")] == FORMULAS + AWKWARD


def test_no_formula_appears_where_semicolons_or_tabs_separate():
    texts = ["a;=1+1;b", 'a;"=1+1";b', "a\t@SUM(A1)", "a\n-1", "a; +1", "a;b"]
    written = tabular.to_csv([[1, text, {"key": text}] for text in texts])
    for delimiter in ",;\t":
        rows = csv.reader(io.StringIO(written), delimiter=delimiter)
        cells = [cell.strip(' "') for row in rows for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    rows = list(csv.reader(io.StringIO(written)))
    assert [json.loads(row[2])["key"] for row in rows] == texts
    assert (rows[0][1], rows[-1][1]) == ("a;'=1+1;b", "a;b")
    assert '"a;b"' in written


def test_no_output_passes_a_clients_controls_to_the_terminal(own_gateway):
    active = "\x07\x7f\x85\x9b\r\u202e\u2066\u200f\u2028\x1b"
    sent = event(occurredAt="2026-02-09T12:00:00Z", appVersion=f"1{active}c")
    own_gateway.post("/collect", [sent])
    day = on("2026-02-09")
    asked = "/api/reports/modules?by=app_version&since=2026-02-09&until=2026-02-09"
    report = ("report", "modules", "--by", "app_version", *day, "--format")
    lines = own_gateway.cli("export", "analytics", *day).stdout
    rows = own_gateway.get_admin(asked).body.decode()
    for output in (
        lines,
        rows,
        own_gateway.get_admin(f"{asked}&format=csv").body.decode().replace("\r\n", "\n"),
        own_gateway.cli("export", "analytics", *day, "--format", "csv").stdout,
        *(own_gateway.cli(*report, style).stdout for style in ("csv", "json", "table")),
    ):
        assert "u202e" in output
        assert not set(active) & set(output)
    assert json.loads(lines)["app_version"] == sent["appVersion"]
    assert json.loads(rows)[0]["app_version"] == sent["appVersion"]


def test_brackets_in_a_heading_are_no_markup(capsys):
    row = {"props.tags[id]": "a", "props.b[/c]": "d"}
    print_rows(list(row), [row], "table")
    assert capsys.readouterr().out.split()[:2] == list(row)


def test_an_empty_export_is_nothing_or_a_header(own_gateway):
    assert exported(own_gateway, "synthetic") == []
    reader = as_csv(own_gateway, "synthetic")
    assert (list(reader), reader.fieldnames[0]) == ([], "request_id")


@pytest.mark.parametrize(
    ("limits", "error"),
    [
        (["--since", "01/02/2026"], "YYYY-MM-DD, or a length such as 7d, not '01/02/2026'"),
        (["--since", "2026-02-02", "--until", "2026-02-01"], "is after until"),
    ],
)
def test_a_bad_range_is_one_line_and_no_output(own_gateway, limits, error):
    done = own_gateway.cli("export", "pings", "--format", "csv", *limits, check=False)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (1, "")
    assert error in line
