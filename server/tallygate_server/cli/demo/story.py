"""The made-up product: it grows, rests at weekends, and ships one bad release.

Every draw is seeded by the age of its day, so each run tells the same story up to today.
"""

import random
import uuid
from collections.abc import Mapping
from datetime import datetime
from typing import TypeVar

from google.protobuf.timestamp_pb2 import Timestamp

T = TypeVar("T")

DAYS = 90
_WEEKDAYS = (0.96, 1.0, 1.0, 0.97, 0.9, 0.66, 0.62)
_GROWTH_A_DAY = 1.011


class Day:
    def __init__(self, age: int, start: datetime, end: datetime) -> None:
        self.age = age
        self.end = end
        self.dice = random.Random(age)
        self._start = start
        self.size = _GROWTH_A_DAY**-age
        # Today is only partly over, but is never left blank.
        elapsed = max(0.25, (end - start).total_seconds() / 86_400)
        self.bustle = _WEEKDAYS[start.weekday()] * elapsed * self.dice.uniform(0.95, 1.05)

    def count(self, on_a_busy_day: int) -> int:
        return round(on_a_busy_day * self.size * self.bustle)

    def chance(self, share: float) -> bool:
        return self.dice.random() < share

    def pick(self, weights: Mapping[T, float]) -> T:
        return self.dice.choices(list(weights), list(weights.values()))[0]

    def moment(self) -> Timestamp:
        return Timestamp(
            seconds=int(self.dice.uniform(self._start.timestamp(), self.end.timestamp()))
        )

    def new_id(self) -> str:
        return str(uuid.UUID(int=self.dice.getrandbits(128), version=4))

    def version(self, releases: Mapping[str, int], lag_days: float) -> str:
        """What someone runs who upgrades so late. `releases` holds ages, oldest first."""
        out = [version for version, age in releases.items() if age >= self.age + lag_days]
        return out[-1] if out else next(iter(releases))
