"""Every report equals an independent count, from summaries as from events, and after erasures."""

import json
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from tallygate.v1 import admin_pb2, ingest_pb2, report_pb2
from tallygate.v1.axonflow_pb2 import Ping
from tests.harness import databases
from tests.harness.processes import eventually
from tests.reports.oracle import Oracle, shifted
from tests.reports.traffic import DAYS, make_traffic

FILTERS = {
    "active-users": [{"app_version": "1.5.0"}, {"app_version": None, "platform": "linux"}],
    "modules": [{"owner_module": "always_on"}, {"execution_kind": "subagent", "phase": None}],
    "loop-stages": [{"module": "session", "app_version": "1.4.0"}],
    "session-funnel": [{"module": "session", "owner_module": "session"}],
    "errors": [{"code": "[1]"}, {"error_category": "loop_error", "platform": "darwin"}],
    "install-funnel": [{"method": "terraform"}, {"os": "linux", "country": "DE"}],
    "installs": [{"arch": "arm64", "version": "0.5.167"}, {"country": None}],
    "install-failures": [{"failure_step": "deploy"}],
    "install-events": [{"name": "install.deploy_started", "os": "linux"}],
    "adoption": [{"os": "darwin"}, {"class": "sdk", "tier": None}, {"sdk": "agent"}],
    "synthetic": [{"bridge": "east"}],
}
ALWAYS_BY = {"adoption": ["stream"], "session-funnel": ["loop_stage"], "install-funnel": ["step"]}


def send(gateway, traffic):
    for start in range(0, len(traffic.events), 500):
        assert not gateway.post("/collect", traffic.events[start : start + 500]).json()["rejected"]
    for path, sent in (("/v1/ingest", traffic.batches), ("/v1/install", traffic.beacons[::-1])):
        for body in sent:
            country = {"CF-IPCountry": traffic.countries[body["install_id"]] or "XX"}
            assert gateway.post(path, body, country).status == 204
    keys = [gateway.post("/v1/ping", body).json()["correlation_id"] for body in traffic.pings]
    with databases.connect(databases.url_of(gateway)) as connection:  # pings have no time but ours
        for key, age in zip(keys, traffic.ping_ages, strict=True):
            day = (traffic.now - timedelta(age)).date()
            connection.exec_driver_sql(f"UPDATE pings SET day = '{day}' WHERE request_id = '{key}'")
    synthetic = [Ping(instance_id=b, synthetic={"occurred_at": at}) for b, at in traffic.synthetic]
    request = ingest_pb2.IngestSyntheticPingsRequest(pings=synthetic)
    gateway.ingest.IngestSyntheticPings(request, **gateway.as_admin)


def summarise(gateway, traffic):
    today = str(traffic.now.date())

    def all_are_saved():
        for name in ("active-users", "modules", "loop-stages", "session-funnel", "errors"):
            gateway.report(name, shifted(today, -DAYS), shifted(today, 2))
        time.sleep(0.2)
        ((days, summaries),) = databases.run_sql(
            databases.url_of(gateway),
            "SELECT (SELECT count(*) FROM analytics_days), count(*)"
            " FROM analytics_summaries JOIN analytics_days USING (day, revision)",
        )
        return summaries == 5 * days

    eventually(all_are_saved, 120)


def erase(gateway, traffic):
    """Returns the traffic that is left."""
    machine = traffic.beacons[0]["machine_id"]
    for subject in ({"installation_id": "installation-1"}, {"machine_id": machine}):
        erased = gateway.admin.Erase(admin_pb2.EraseRequest(**subject), **gateway.as_admin)
        assert sum(each.count for each in erased.deleted)
    first_copies = {body["eventId"]: body for body in reversed(traffic.events)}.values()
    return replace(
        traffic,
        events=[body for body in first_copies if body["installationId"] != "installation-1"],
        beacons=[body for body in traffic.beacons if body["machine_id"] != machine],
        batches=[body for body in traffic.batches if body["machine_id"] != machine],
    )


def disagreements(gateway, traffic):
    oracle, today = Oracle(traffic), str(traffic.now.date())
    month = shifted(today, -29), today
    listed = gateway.reports.ListReports(report_pb2.ListReportsRequest(), **gateway.as_admin)
    described = {report.name: report for report in listed.reports}
    assert set(described) - set(FILTERS) == {"outcomes", "rejections"}
    for name, filter_sets in FILTERS.items():
        usual = list(described[name].default_by)
        questions = [(*month, [by], {}) for by in ("total", *described[name].dimensions)]
        questions += [(*month, usual, filters) for filters in filter_sets]
        questions += [
            (shifted(today, first), shifted(today, last), usual, {})
            for first, last in ((-DAYS, 2), (-12, -12), (-200, -190))
        ]
        for since, until, by, filters in questions:
            asked = {key: value or "" for key, value in filters.items()}
            found = gateway.report(name, since, until, by, **asked)
            by = list(dict.fromkeys(n for n in by + ALWAYS_BY.get(name, []) if n != "total"))
            expected = oracle.report(name, since, until, by, filters)
            assert expected or not filters, f"{filters} tests nothing in {name}"
            if unordered(found) != unordered(expected):
                yield name, since, until, by, filters, unordered(found), unordered(expected)


def unordered(rows):
    return sorted(json.dumps(row, sort_keys=True) for row in rows)


def test_every_report_equals_a_plain_count(start_gateway, storage):
    eventually(lambda: f"{datetime.now(UTC):%H:%M}" < "23:57", 200)  # one day of receipt
    gateway = start_gateway(**storage)
    traffic = make_traffic(datetime.now(UTC).replace(microsecond=0))
    send(gateway, traffic)
    assert list(disagreements(gateway, traffic)) == []

    summarise(gateway, traffic)
    assert list(disagreements(gateway, traffic)) == []

    traffic = erase(gateway, traffic)
    late = make_traffic(traffic.now, seed=8).events[:100]
    assert gateway.post("/collect", late).json()["stored"] == 100
    assert list(disagreements(gateway, replace(traffic, events=traffic.events + late))) == []
