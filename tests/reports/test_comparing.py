"""What a fair comparison needs: a range that ends at a time of day, and the days with records."""

from datetime import UTC, datetime, timedelta

import grpc
import pytest

from tallygate.v1 import report_pb2, source_pb2
from tallygate_server.formats.tabular import report_rows
from tests.harness import bodies


def day(age):
    return str(datetime.now(UTC).date() - timedelta(age))


def total(gateway, name, **fields):
    request = report_pb2.RunReportRequest(name=name, by=["total"], **fields)
    (row,) = report_rows(gateway.reports.RunReport(request, **gateway.as_admin))
    return row


def test_until_time_cuts_the_last_day_and_no_other(gateway):
    version = bodies.new_id()
    for age, time in ((3, "23:00:00"), (2, "05:20:00"), (2, "05:20:01")):
        at, agent = f"{day(age)}T{time}Z", bodies.agent(version=version)
        event = bodies.event(appVersion=version, occurredAt=at, installationId=at)
        assert gateway.post("/collect", [event]).status == 200
        assert gateway.post("/v1/install", bodies.beacon(sent_at=at, agent=agent)).status == 204

    def counts(since, until_time):
        days = {"since": day(since), "until": day(2), "until_time": until_time}
        users = total(gateway, "active-users", filters={"app_version": version}, **days)
        installs = total(gateway, "installs", filters={"version": version}, **days)
        return users["installations"], installs["attempts"]

    assert [counts(3, time) for time in ("05:19:59", "05:20:00", "")] == [(1, 1), (2, 2), (3, 3)]
    assert counts(2, "05:20:00") == (1, 1)


@pytest.mark.parametrize(
    ("name", "time", "said"), [("errors", "5:20", "HH:MM:SS"), ("outcomes", "05:20:00", "whole")]
)
def test_an_until_time_that_cannot_be_used_is_refused(gateway, name, time, said):
    with pytest.raises(grpc.RpcError) as refused:
        total(gateway, name, until_time=time)
    assert said in refused.value.details()


def test_a_record_from_a_wrong_clock_does_not_make_the_days_after_it_covered(
    start_gateway, storage
):
    gateway = start_gateway(**storage)
    events = [bodies.event(occurredAt=f"{day(age)}T12:00:00Z") for age in (300, 30, 20, 7, 1)]
    gateway.post("/collect", events)
    listed = gateway.reports.ListSources(source_pb2.ListSourcesRequest(), **gateway.as_admin)
    sources = {source.name: source for source in listed.sources}
    held = sources["analytics"]
    assert (held.first_day, held.covered_since, held.kept_since) == (day(300), day(29), day(89))
    assert "errors" in held.reports
    assert (sources["pings"].first_day, sources["pings"].covered_since) == ("", "")
