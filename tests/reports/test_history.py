"""Past retention, a report equals an independent count or is empty, and says which."""

import json
from dataclasses import replace
from datetime import UTC, date, datetime

import pytest

from tallygate.v1 import admin_pb2, source_pb2
from tallygate_server.store import tables
from tests.harness import bodies, databases
from tests.harness.apps import App, native_event
from tests.harness.gateway import Gateway
from tests.harness.processes import eventually, tallygate
from tests.reports.oracle import Question, expected_rows
from tests.reports.records import Records, shifted
from tests.reports.test_exactness import send
from tests.reports.traffic import DAYS, make_traffic

KEPT_DAYS = 20
RETENTION = {
    f"{kind}_retention_days": KEPT_DAYS
    for kind in ("install_event", "beacon", "analytics", "ping", "event")
}
OF_ANALYTICS = ("app_version", "platform", "module")
KEPT_BY = {
    "active-users": (*OF_ANALYTICS, "event_name"),
    "modules": OF_ANALYTICS,
    "errors": OF_ANALYTICS,
    "loop-stages": OF_ANALYTICS,
    "installs": ("version", "os"),
    "install-failures": ("version", "os"),
    "install-events": ("version", "os", "name"),
    "adoption": ("sdk", "version", "os"),
    "synthetic": (),
}
NOT_SUMS = {
    "installations",
    "instances",
    "pairs",
    "instance_ids",
    "machines",
    "median_ms",
    "p95_ms",
}
TRAILING = {"installations_7d": 7, "installations_28d": 28}


def day(age):
    return shifted(str(datetime.now(UTC).date()), -age)


def age_records(gateway):
    """As if each record had arrived on its own day. Some analytics events stay late."""
    with databases.connect(databases.url_of(gateway)) as connection:
        for table in tables.RECORD_TABLES:
            on_time = "event_id NOT LIKE '%%7'" if table is tables.analytics_events else "1 = 1"
            days = f"SELECT DISTINCT day FROM {table.name} WHERE day < '{day(0)}'"
            for (own,) in connection.exec_driver_sql(days).all():
                connection.exec_driver_sql(
                    f"UPDATE {table.name} SET received_at = '{own}T00:00:00.000000Z'"
                    f" WHERE day = '{own}' AND {on_time}"
                )


@pytest.fixture(scope="module")
def purged(database_server, tmp_path_factory):
    """A gateway that has purged most of some traffic, and all of that traffic."""
    # Some records count under the day of their receipt.
    eventually(lambda: f"{datetime.now(UTC):%H:%M}" < "23:57", 200)
    with databases.storage_settings(database_server) as storage:
        gateway = Gateway(tmp_path_factory.mktemp("history"), **storage, **RETENTION)
        try:
            traffic = make_traffic(datetime.now(UTC).replace(microsecond=0))
            traffic = replace(traffic, events=traffic.events[:1200])
            send(gateway, traffic)
            age_records(gateway)
            gateway.cli("purge")
            yield gateway, Records(traffic)
        finally:
            gateway.stop()


def ask(gateway, asked):
    options = dict(vars(asked))
    return gateway.report(options.pop("name"), **options)


def days_of(row, asked):
    """The row's first day, and whether the row is exactly a day, a week or a month."""
    days = [shifted(asked.since, n) for n in range(2 * DAYS + 70)]
    monday = {own: shifted(own, -date.fromisoformat(own).weekday()) for own in days}
    days = [
        own
        for own in days
        if own <= asked.until
        and (own, monday[own], own[:7])
        == (row.get("day", own), row.get("week", monday[own]), row.get("month", own[:7]))
    ]
    is_week = len(days) == 7 and monday[days[0]] == days[0]
    is_month = days[0].endswith("-01") and shifted(days[-1], 1) == shifted(days[0], 31)[:8] + "01"
    return days[0], len(days) == 1 or is_week or is_month


def require_exact_or_rightly_empty(gateway, records, asked):
    by = [name for name in (*asked.by, "stream") if name != "total"]
    found = {tuple(map(row.get, by)): row for row in ask(gateway, asked)}
    expected = {tuple(map(row.get, by)): row for row in expected_rows(records, asked)}
    assert expected, f"{asked} tests nothing"
    assert found.keys() == expected.keys(), asked
    for key, row in expected.items():
        first, is_a_period = days_of(row, asked)
        for name, value in row.items():
            reaches_history = shifted(first, 1 - TRAILING.get(name, 1)) < day(KEPT_DAYS - 2)
            is_unknown = name in TRAILING or (name in NOT_SUMS and not is_a_period)
            may_be_empty = (reaches_history and is_unknown) or (
                name in NOT_SUMS and "(other)" in key
            )
            assert found[key][name] in (value, *[None] * may_be_empty), (asked, key, name)


@pytest.mark.parametrize("name", KEPT_BY)
def test_every_kept_figure_equals_a_plain_count(purged, name):
    for period in ("total", "day", "week", "month"):
        for by in ((), *zip(KEPT_BY[name])):
            grouped = by if period == "total" and by else (period, *by)
            require_exact_or_rightly_empty(
                *purged, Question(name, day(DAYS + 35), day(-35), grouped)
            )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("active-users", {"where": ["app_version=1.5.0"], "by": ["day"]}),
        ("active-users", {"where": ["app_version="], "by": ["week"]}),
        ("modules", {"where": ["module=router", "module=memory"], "by": ["total"]}),
        ("modules", {"where": ["module~OR", "module!=router"], "by": ["month"]}),
        ("modules", {"by": ["week", "module"], "limit": 1}),
        ("modules", {"by": ["total"], "since": day(30), "until": day(30)}),
        ("errors", {"by": ["week", "month"]}),
        ("installs", {"where": ["os=linux"], "by": ["week"]}),
        ("adoption", {"where": ["sdk=go"], "by": ["week", "version"]}),
    ],
)
def test_history_takes_filters_limits_and_any_range(purged, name, options):
    asked = {"since": day(DAYS - 3), "until": day(2)} | options
    require_exact_or_rightly_empty(*purged, Question(name, **asked))


def test_the_records_are_gone_and_history_holds_no_id(purged):
    gateway, _ = purged
    assert min(record["day"] for record in gateway.export("pings")) > day(KEPT_DAYS)
    kept = databases.run_sql(databases.url_of(gateway), "SELECT totals FROM history_totals")
    groups = [group for (text,) in kept for group in json.loads(text)]
    texts = {name for group in groups for name, value in group.items() if isinstance(value, str)}
    assert texts == {"stream", *(name for names in KEPT_BY.values() for name in names)}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("active-users", {"by": ["total"]}),
        ("active-users", {"by": ["day"], "where": ["platform=linux", "platform=darwin"]}),
    ],
)
def test_distinct_counts_are_never_added_up(purged, name, options):
    answer = purged[0].answer(name, day(30), day(29), **options)
    rows = purged[0].report(name, day(30), day(29), **options)
    assert {row["installations"] for row in rows} == {None}
    assert any("cannot fill are empty" in note for note in answer.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"where": ["provider=local"]},
        {"where": ["props.cached=true"]},
        {"where": ["platform=linux", "module=session"]},
    ],
)
def test_another_filter_leaves_purged_days_empty(purged, options):
    gateway, records = purged
    asked = Question("modules", day(DAYS), day(1), ("day",), **options)
    rows = ask(gateway, asked)
    empty = [row for row in rows if row["day"] <= day(KEPT_DAYS)]
    assert {row["day"] for row in empty} >= {day(29), day(30), day(41)}
    assert {(row["events"], row["installations"]) for row in empty} == {(None, None)}
    whole = expected_rows(records, replace(asked, since=day(KEPT_DAYS - 1)))
    assert rows[len(empty) :] == sorted(whole, key=lambda row: row["day"])
    answer = gateway.answer("modules", day(DAYS), day(1), ["day"], **options)
    assert answer.known_since == day(KEPT_DAYS - 1)
    assert "alone or by app_version, platform or module" in " ".join(answer.notes)


def test_reports_without_history_say_so(purged):
    gateway, _ = purged
    assert {row["installs"] for row in gateway.report("install-funnel", day(DAYS))} == {None}
    assert "does not have this report" in " ".join(
        gateway.answer("install-funnel", day(DAYS)).notes
    )
    assert "only the records that remain" in " ".join(gateway.answer("releases", day(DAYS)).notes)


def test_the_command_and_the_read_api_read_history(purged):
    gateway, records = purged
    (expected,) = expected_rows(records, Question("modules", day(41), day(30), ("total",)))
    days = ("--since", day(41), "--until", day(30))
    printed = gateway.cli("report", "modules", *days, "--by", "total", "--format", "csv")
    assert printed.stdout.split() == ["events,installations", f"{expected['events']},"]
    assert "come from history" in printed.stderr
    got = gateway.get_admin(f"/api/reports/modules?since={day(41)}&until={day(30)}&by=total").json()
    assert got == [{"events": expected["events"], "installations": None}]


def test_sources_reach_back_through_history(purged):
    gateway, records = purged
    listed = gateway.reports.ListSources(source_pb2.ListSourcesRequest(), **gateway.as_admin)
    (pings,) = (source for source in listed.sources if source.name == "pings")
    first = min(ping["day"] for ping in records.pings)
    assert (pings.first_day, pings.covered_since) == (first, shifted(first, 1))
    assert pings.kept_since == day(KEPT_DAYS - 1)


def test_each_app_has_a_history_of_its_own_that_goes_with_it(start_gateway, storage):
    gateway = start_gateway(**storage, **RETENTION)
    shop, game = App(gateway, "shop"), App(gateway, "game")
    old = {"time": f"{day(100)}T12:00:00Z"}
    shop.send(native_event(**old), native_event(**old, error="Crash"), installation_id="one")
    shop.send(native_event(**old, name="pay"), installation_id="two")
    game.send(native_event(**old), installation_id="one")
    age_records(gateway)
    gateway.admin.Purge(admin_pb2.PurgeRequest(), **gateway.as_admin)

    def counts(name, app, by="total", **options):
        rows = gateway.report(name, day(100), day(100), [by], app=app, **options)
        return [tuple(row.values())[:3] for row in rows]

    assert shop.events() == []
    assert counts("events", "shop", "name") == [("build", 2, 1), ("pay", 1, 1)]
    assert counts("errors", "shop") == counts("events", "game") == [(1, 1)]
    assert counts("active-users", "shop", "day") == [(day(100), 2, None)]
    assert counts("events", "shop", where=["app=game"]) == [(None, None)]

    shop.delete()
    for table in ("history_totals", "history_ledgers"):
        left = f"SELECT DISTINCT app FROM {table} WHERE app != ''"
        assert databases.run_sql(databases.url_of(gateway), left) == [("game",)]


def test_history_is_copied_and_a_downgrade_asks_before_it_drops_it(start_gateway, postgresql):
    with databases.storage_settings(postgresql) as target:
        source = start_gateway(**RETENTION)
        source.post("/collect", [bodies.event(eventId="old", occurredAt=f"{day(100)}T12:00:00Z")])
        age_records(source)
        source.cli("purge")
        source.stop()
        where = {"data_dir": source.data_dir, "database_url": target["database_url"]}
        tallygate("db", "copy", **where)

        copy = start_gateway(**where)
        assert copy.export("analytics") == []
        rows = copy.report("modules", day(100), day(100), ["total"])
        assert rows == [{"events": 1, "installations": 1}]
        copy.stop()
        refused = tallygate("db", "downgrade", "0007", check=False, **where)
        assert refused.returncode != 0
        assert "history_totals" in refused.stderr
