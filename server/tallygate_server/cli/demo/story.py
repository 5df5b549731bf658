"""The made-up products: they grow, rest at night and at weekends, and ship releases.

Every draw is seeded by the age of its day, so each run tells the same story up to today.
"""

import random
import uuid
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import TypeVar

from google.protobuf.timestamp_pb2 import Timestamp

T = TypeVar("T")

DAYS = 365
_WEEKDAYS = (0.96, 1.0, 1.0, 0.97, 0.9, 0.66, 0.62)
_HOURS = (3, 2, 2, 2, 2, 3, 4, 6, 8, 9, 9, 9, 9, 10, 12, 12, 11, 10, 9, 8, 7, 6, 5, 4)
_GROWTH_A_DAY = 1.011


class Day:
    def __init__(self, age: int, start: datetime, end: datetime) -> None:
        self.age = age
        self.end = end
        self.dice = random.Random(age)
        self._start = start
        self.size = _GROWTH_A_DAY**-age
        # How busy each hour is, as far as it is over.
        hours_over = (end - start).total_seconds() / 3600
        self.hours = {
            n: busy * min(1, hours_over - n) for n, busy in enumerate(_HOURS) if n <= hours_over
        }
        self.elapsed = sum(self.hours.values()) / sum(_HOURS)
        self.bustle = _WEEKDAYS[start.weekday()] * self.elapsed * self.dice.uniform(0.95, 1.05)

    def count(self, on_a_busy_day: int) -> int:
        return round(on_a_busy_day * self.size * self.bustle)

    def chance(self, share: float) -> bool:
        return self.dice.random() < share

    def pick(self, weights: Mapping[T, float]) -> T:
        return self.dice.choices(list(weights), list(weights.values()))[0]

    def moment(self) -> Timestamp:
        begins = self._start.timestamp() + 3600 * self.pick(self.hours)
        return Timestamp(
            seconds=int(self.dice.uniform(begins, min(begins + 3600, self.end.timestamp())))
        )

    def moments(self) -> Iterator[Timestamp]:
        """Of the things that someone does one after another."""
        seconds = self.moment().seconds
        while True:
            yield Timestamp(seconds=seconds)
            seconds += self.dice.randint(1, 9)

    def new_id(self) -> str:
        return str(uuid.UUID(int=self.dice.getrandbits(128), version=4))

    def version(self, releases: Mapping[str, int], lag_days: float) -> str:
        """What someone runs who upgrades so late. `releases` holds ages, oldest first."""
        out = [version for version, age in releases.items() if age >= self.age + lag_days]
        return out[-1] if out else next(iter(releases))

    @staticmethod
    def roughness(releases: Mapping[str, int], version: str) -> float:
        """Each release fails a little less, so that chance alone makes none of them look worse."""
        later_releases = list(releases)[::-1].index(version)
        return 0.55 * 1.25**later_releases
