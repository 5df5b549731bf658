"""Judges whether a release meets errors more often than another, however often it is asked.

This is a sequential log-rank test. An installation is followed through its active days on a
release until its first error, and its nth day is compared only with other installations' nth
days. The evidence is a likelihood ratio, averaged over the rises that a bad release might bring.
Between equal releases such a ratio reaches 20 with a chance of 1 in 20 at most, over all looks
together (Ville's inequality). The interval holds the risk ratios that it does not rule out.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

FEWEST_FOR_A_VERDICT = 20
FEWEST_FOR_SAME = 50

_ENOUGH_EVIDENCE = math.log(20)
# The factors by which a release might change the risk, and the weight of each. They sum to 1.
_CHANGES = {1.25: 0.04, 1.75: 0.11, 3: 0.8, 8: 0.05}
_WIDEST = math.log(1e6)
_HALVINGS = 22


class Day(NamedTuple):
    """The installations of a release that reached an nth active day without an error."""

    at_risk: int
    failed: int  # those of them that had an error on that day


class Comparison(NamedTuple):
    """`ratio` is the new release's risk over the old one's. None stands for no finite value."""

    verdict: str
    ratio: float | None = None
    low: float | None = None
    high: float | None = None


def has_enough(days: Sequence[Day]) -> bool:
    return bool(days) and days[0].at_risk >= FEWEST_FOR_A_VERDICT


def verdict(new: Sequence[Day], old: Sequence[Day]) -> str:
    if not (has_enough(new) and has_enough(old)):
        return "too_few"
    if _Likelihood(new, old).rules_out(0):
        return "worse"
    if _Likelihood(old, new).rules_out(0):
        return "better"
    return "same" if min(new[0].at_risk, old[0].at_risk) >= FEWEST_FOR_SAME else "too_few"


def compare(new: Sequence[Day], old: Sequence[Day]) -> Comparison:
    if not (has_enough(new) and has_enough(old)):
        return Comparison("too_few")
    forward, backward = _Likelihood(new, old), _Likelihood(old, new)
    inverse_high = _greatest(backward.rules_out)
    return Comparison(
        verdict(new, old),
        _greatest(forward.rises_at) if forward.days else None,
        _greatest(forward.rules_out),
        1 / inverse_high if inverse_high else None,
    )


class _Likelihood:
    """How well a risk ratio explains which release each day's errors fell on."""

    def __init__(self, new: Sequence[Day], old: Sequence[Day]) -> None:
        self.days: list[tuple[float, float, float]] = []
        for ours, theirs in zip(new, old, strict=False):
            at_risk, failed = ours.at_risk + theirs.at_risk, ours.failed + theirs.failed
            if 0 < failed < at_risk:
                # No installation fails twice, so errors scatter less than independent draws do.
                weight = (at_risk - 1) / (at_risk - failed)
                self.days.append((weight * ours.failed, weight * failed, ours.at_risk / at_risk))

    def at(self, log_ratio: float) -> float:
        rise = math.expm1(log_ratio)
        return sum(
            ours * log_ratio - both * math.log1p(share * rise) for ours, both, share in self.days
        )

    def rises_at(self, log_ratio: float) -> bool:
        return self.at(log_ratio + 1e-6) > self.at(log_ratio - 1e-6)

    def rules_out(self, log_ratio: float) -> bool:
        """Whether the evidence is enough that the true ratio is higher than this one."""
        here = self.at(log_ratio)
        gains = [
            math.log(weight) + self.at(log_ratio + math.log(change)) - here
            for change, weight in _CHANGES.items()
        ]
        best = max(gains)
        return best + math.log(sum(math.exp(gain - best) for gain in gains)) >= _ENOUGH_EVIDENCE


def _greatest(holds: Callable[[float], bool]) -> float | None:
    """The ratio up to whose logarithm something holds: 0 if it never does, None if always."""
    low, high = -_WIDEST, _WIDEST
    if not holds(low):
        return 0
    if holds(high):
        return None
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return math.exp(low)
