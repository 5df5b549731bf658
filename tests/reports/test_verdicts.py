"""Seeded simulations of the test behind a release's verdict. `pytest -s` prints their figures."""

import random
from itertools import accumulate

import pytest

from tallygate_server.store.reports.verdicts import Day, compare, verdict

RUNS = 500


def errors_so_far(dice, rate, installations):
    return [0, *accumulate(dice.random() < rate for _ in range(installations))]


def share_ever_worse(old_rate, new_rate, old_size, looks):
    """Each look comes at a size of the new release. With no `old_size`, both grow alike."""
    dice, flagged = random.Random(1), 0
    for _ in range(RUNS):
        old = errors_so_far(dice, old_rate, old_size or looks[-1])
        new = errors_so_far(dice, new_rate, looks[-1])
        flagged += any(
            verdict([Day(n, new[n])], [Day(old_size or n, old[old_size or n])]) == "worse"
            for n in looks
        )
    print(f"{old_rate=} {new_rate=} {old_size=} {looks=}: worse in {flagged / RUNS:.1%}")
    return flagged / RUNS


def followed(dice, daily_rate, installations, most_days):
    """Installations that are active for up to so many days, and differ in how prone they are."""
    at_risk, failed = [0] * most_days, [0] * most_days
    for _ in range(installations):
        rate = daily_rate * dice.choice((0.2, 1.8))
        for day in range(dice.randint(1, most_days)):
            at_risk[day] += 1
            if dice.random() < rate:
                failed[day] += 1
                break
    return [Day(*counts) for counts in zip(at_risk, failed, strict=True) if counts[0]]


@pytest.mark.parametrize(("rate", "old_size"), [(0.05, None), (0.05, 1000), (0.6, 1000)])
def test_equal_releases_are_rarely_called_worse_however_often_they_are_checked(rate, old_size):
    assert share_ever_worse(rate, rate, old_size, range(20, 1001, 20)) < 0.05


@pytest.mark.parametrize(("old_size", "least"), [(1000, 0.95), (200, 0.8)])
def test_a_rise_from_5_to_15_percent_on_200_installations_is_caught(old_size, least):
    assert share_ever_worse(0.05, 0.15, old_size, range(10, 201, 10)) > least


@pytest.mark.parametrize(("new_rate", "expected"), [(0.05, "same"), (0.15, "worse")])
def test_an_old_release_is_not_blamed_for_its_longer_life(new_rate, expected):
    dice, verdicts = random.Random(2), []
    for _ in range(100):
        old, new = followed(dice, 0.05, 400, 30), followed(dice, new_rate, 400, 2)
        assert sum(day.failed for day in old) > sum(day.failed for day in new)
        verdicts.append(verdict(new, old))
    assert verdicts.count(expected) >= 95


def test_the_interval_holds_the_true_ratio_and_agrees_with_the_verdict():
    dice, covered = random.Random(3), 0
    for _ in range(200):
        old, new = (errors_so_far(dice, rate, 300)[-1] for rate in (0.1, 0.2))
        found = compare([Day(300, new)], [Day(300, old)])
        assert found.ratio == pytest.approx(new / old, rel=1e-4)
        assert (found.verdict == "worse") == (found.low > 1)
        covered += found.low < 2 < found.high
    assert covered >= 190


@pytest.mark.parametrize(
    ("new", "old", "expected"),
    [
        (Day(200, 30), Day(200, 10), "worse"),
        (Day(200, 10), Day(200, 30), "better"),
        (Day(200, 200), Day(200, 0), "worse"),
        (Day(200, 0), Day(200, 0), "same"),
        (Day(200, 200), Day(200, 200), "same"),
        (Day(10**6, 52_000), Day(10**6, 50_000), "same"),
        (Day(5, 5), Day(200, 10), "too_few"),
        (Day(30, 2), Day(200, 10), "too_few"),
    ],
)
def test_verdicts_at_the_edges(new, old, expected):
    assert compare([new], [old]).verdict == expected
