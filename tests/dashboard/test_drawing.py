"""Charts and numbers, at their edges."""

from datetime import UTC, date, datetime, timedelta

import pytest

from tallygate_server.dashboard import periods
from tallygate_server.dashboard.drawing import wording
from tallygate_server.dashboard.drawing.charts import Chart, Series

FIRST = date(2026, 3, 1)
LATER = datetime(2027, 1, 1, tzinfo=UTC)


def chart(*layers, figure="count", now=LATER, stacked=False):
    days = periods.divide(FIRST, FIRST + timedelta(len(layers[0]) - 1), "day", now, FIRST)
    return Chart(figure, days, [Series("", values, "") for values in layers], stacked)


@pytest.mark.parametrize(
    ("figure", "highest", "labels"),
    [
        ("count", None, "0 1"),
        ("count", 3, "0 1 2 3"),
        ("count", 101, "0 20 40 60 80 100 120"),
        ("count", 1400, "0 500 1k 1.5k"),
        ("offset_median", -0.4, "-0.4 -0.3 -0.2 -0.1 0"),
        ("success_rate", 1.0, "0% 20% 40% 60% 80% 100%"),
        ("failure_share", 0.07, "0% 2% 4% 6% 8%"),
        ("p95_ms", 130_000, "0s 30s 1m 1m 30s 2m 2m 30s"),
        ("p95_ms", 4 * 3_600_000, "0s 1h 2h 3h 4h"),
    ],
)
def test_the_grid_is_round_and_reaches_the_highest_value(figure, highest, labels):
    grid = chart([highest], figure=figure).grid
    assert " ".join(wording.short_number(value, figure) for value in grid) == labels


def test_a_day_without_a_value_is_a_gap():
    drawn = chart([4, 2, None, 0])
    assert drawn.line(drawn.series[0]) == "M12.5 0.0L37.5 50.0"
    assert (87.5, 100.0) in drawn.dots(drawn.series[0])


def test_the_step_to_today_is_drawn_apart():
    drawn = chart([4, 2, 1, None], now=datetime(2026, 3, 3, 5, tzinfo=UTC))
    assert drawn.line(drawn.series[0]) == "M12.5 0.0L37.5 50.0"
    assert drawn.line(drawn.series[0], partial=True) == "M37.5 50.0L62.5 75.0"


def test_a_week_is_partial_where_the_range_or_the_first_record_cuts_it():
    weeks = periods.divide(FIRST, date(2026, 3, 25), "week", LATER, first_day=date(2026, 3, 10))
    assert [(week.key, week.is_partial) for week in weeks] == [
        ("2026-02-23", True),
        ("2026-03-02", False),
        ("2026-03-09", True),
        ("2026-03-16", False),
        ("2026-03-23", True),
    ]


def test_a_layer_stands_on_those_below_it():
    assert chart([1], [3], stacked=True).bars(1) == "M44.5 75.0V0.0H55.5V75.0z"


@pytest.mark.parametrize(
    ("now", "before", "figure", "change"),
    [
        (150, 100, "pings", (1, "50%")),
        (99, 100, "pings", (-1, "1.0%")),
        (7, 7, "pings", (0, "0%")),
        (7, 0, "pings", (0, "")),
        (0.25, 0.0, "success_rate", (1, "25.0 pts")),
        (None, 0.5, "success_rate", (0, "")),
    ],
)
def test_a_change_is_relative_for_counts_and_in_points_for_shares(now, before, figure, change):
    assert wording.change(now, before, figure) == change


@pytest.mark.parametrize(
    ("value", "figure", "text"),
    [
        (999, "", "999"),
        (999_999, "", "1M"),
        (12_345, "", "12.3k"),
        (59_600, "p95_ms", "1m"),
        (250, "p95_ms", "250ms"),
    ],
)
def test_short_numbers_round_into_the_next_unit(value, figure, text):
    assert wording.short_number(value, figure) == text
