"""A record keeps the client's time and the time of receipt, and is reported under a UTC day."""

from datetime import UTC, datetime, timedelta

import pytest

from tallygate.v1.ingest_pb2 import IngestAnalyticsEventsRequest
from tests.harness.bodies import batch, beacon, event, install_event
from tests.ingest import ways
from tests.ingest.ways import BATCH, BEACON, EVENT, both_ways, over_http

TIMED = pytest.mark.parametrize(
    ("protocol", "make", "column"),
    [
        (EVENT, lambda at: event(occurredAt=at), "occurred_at"),
        (BEACON, lambda at: beacon(sent_at=at), "sent_at"),
        (BATCH, lambda at: batch(events=[install_event(t=at)]), "t"),
    ],
    ids=["analytics", "beacon", "install-event"],
)


@pytest.mark.parametrize(
    ("sent", "stored"),
    [
        ("2026-06-01T10:00:00Z", "2026-06-01T10:00:00Z"),
        ("2026-06-01t10:00:00.5z", "2026-06-01T10:00:00.500Z"),
        ("2026-06-01T10:00:00.123456789Z", "2026-06-01T10:00:00.123456Z"),
        ("2026-06-01T01:00:00+12:45", "2026-05-31T12:15:00Z"),
        ("2026-06-01T23:30:00-0330", "2026-06-02T03:00:00Z"),
        ("2026-06-01 10:00:00 +02:00", "2026-06-01T08:00:00Z"),
        ("2026-06-01 10:00:00", "2026-06-01T10:00:00Z"),
        ("2026-06-30T23:59:60Z", "2026-06-30T23:59:59Z"),
    ],
)
def test_a_time_is_stored_and_dated_in_utc(gateway, sent, stored):
    row = over_http(gateway, EVENT, event(occurredAt=sent)).row
    assert (row["occurred_at"], row["day"]) == (stored, stored[:10])


@pytest.mark.parametrize(
    "sent",
    [
        "",
        "2026-06-01",
        "01/06/2026 10:00",
        "1780000000",
        "2026-02-30T10:00:00Z",
        "2026-06-01T10:00:00 CEST",
        "2026-06-01T10:00:00+02:99",
        "0001-01-01T00:00:00+01:00",
    ],
)
def test_an_unreadable_time_is_never_guessed(gateway, sent):
    refusal = over_http(gateway, EVENT, event(occurredAt=sent)).refusal
    assert refusal == ("invalid_time", "occurredAt")


@pytest.mark.parametrize(
    "time", [{"seconds": 2**62}, {"seconds": -(2**40)}, {"nanos": -1}], ids=str
)
def test_a_timestamp_out_of_range_is_rejected_over_grpc(gateway, time):
    request = IngestAnalyticsEventsRequest(events=[ways.event_message(event())])
    for name, value in time.items():
        setattr(request.events[0].occurred_at, name, value)
    (result,) = gateway.ingest.IngestAnalyticsEvents(request, **ways.CALL).results
    assert ways.reason_of(result) == "invalid_time"


def hours_ahead(hours):
    return f"{datetime.now(UTC) + timedelta(hours=hours):%Y-%m-%dT%H:%M:%SZ}"


@TIMED
def test_a_believable_clock_dates_the_record(gateway, protocol, make, column):
    for at in ("2020-01-01T00:00:00Z", hours_ahead(23.9)):
        row = both_ways(gateway, protocol, make(at)).row
        assert (row[column], row["day"]) == (at, at[:10])


@TIMED
def test_a_wrong_clock_is_kept_but_the_day_of_receipt_counts(gateway, protocol, make, column):
    far = ("0001-01-01T00:00:00Z", "1970-01-01T00:00:00Z", "9999-12-31T23:59:59Z")
    for at in ("2019-12-31T23:59:59Z", hours_ahead(24.1), *far):
        before = datetime.now(UTC)
        row = both_ways(gateway, protocol, make(at)).row
        assert (row[column], row["day"]) == (at, row["received_at"][:10])
        assert before <= datetime.fromisoformat(row["received_at"]) <= datetime.now(UTC)
