"""Two made-up apps: a build tool and a desktop editor. People join, and most drift away."""

import json
import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from tallygate.v1.events_pb2 import Error, Event, EventBatch, EventSource
from tallygate_server.cli.demo.story import DAYS, Day

# What someone does in one sitting: names of events, each with its properties.
Sitting = Iterator[tuple[str, dict[str, Any]]]

_SYSTEMS = {("darwin", "arm64"): 44, ("linux", "x86_64"): 34, ("windows", "x86_64"): 22}
_COUNTRIES = {"US": 34, "DE": 16, "IN": 13, "GB": 11, "JP": 9, "BR": 9, "FR": 8}
_STAYING_SHARE = 0.3


class _User(NamedTuple):
    id: str
    system: tuple[str, str]
    country: str
    # The ages of the first and the last day of use.
    joined: int
    left: float
    keenness: float
    lag_days: float


@dataclass(frozen=True)
class App:
    name: str
    library: str
    size: int
    releases: Mapping[str, int]
    errors: Mapping[str, int]
    sitting: Callable[[Day, bool], Sitting]

    @property
    def key(self) -> str:
        return f"demo-key-of-{self.name}"

    def made_up(self, day: Day) -> Iterator[EventBatch]:
        for user in self._users:
            is_new = user.joined == day.age
            keenness = day.elapsed if is_new else user.keenness * day.bustle
            if not (user.left <= day.age <= user.joined and day.chance(keenness)):
                continue
            version = day.version(self.releases, 0 if is_new else user.lag_days)
            source = EventSource(
                installation_id=user.id,
                app_version=version,
                os=user.system[0],
                arch=user.system[1],
                library=self.library,
            )
            events = self._events(day, version, is_new)
            yield EventBatch(app_key=self.key, source=source, country=user.country, events=events)

    def _events(self, day: Day, version: str, is_new: bool) -> Iterator[Event]:
        session = day.new_id()
        for (name, props), at in zip(self.sitting(day, is_new), day.moments(), strict=False):
            event = Event(
                id=day.new_id(),
                name=name,
                time=at,
                session_id=session,
                props_json=json.dumps(props),
            )
            if day.chance(0.05 * day.roughness(self.releases, version)):
                event.error.CopyFrom(Error(type=day.pick(self.errors)))
                yield event
                return
            yield event

    @cached_property
    def _users(self) -> list[_User]:
        dice, users = random.Random(self.name), []
        for _ in range(self.size):
            joined = int(dice.expovariate(1 / 80)) % DAYS
            stays_days = DAYS if dice.random() < _STAYING_SHARE else dice.expovariate(1 / 12)
            users.append(
                _User(
                    f"{dice.getrandbits(96):024x}",
                    dice.choices(list(_SYSTEMS), list(_SYSTEMS.values()))[0],
                    dice.choices(list(_COUNTRIES), list(_COUNTRIES.values()))[0],
                    joined,
                    joined - stays_days,
                    dice.betavariate(1.6, 3),
                    dice.expovariate(1 / 3),
                )
            )
        return users


def _building(day: Day, is_new: bool) -> Sitting:
    if is_new:
        yield "init", {"template": day.pick({"service": 5, "library": 3, "empty": 2})}
        if day.chance(0.2):
            return
    cached = not is_new and day.chance(0.7)
    seconds = round(day.dice.lognormvariate(0.6 if cached else 2.8, 0.5), 1)
    target = day.pick({"debug": 6, "release": 3, "wasm": 1})
    yield "build", {"cached": cached, "target": target, "seconds": seconds}
    if day.chance(0.45):
        yield "test", {"watch": day.chance(0.3)}
        if day.chance(0.25):
            yield "deploy", {"provider": day.pick({"docker": 5, "lambda": 3, "static": 2})}


def _writing(day: Day, is_new: bool) -> Sitting:
    yield "app_opened", {"theme": day.pick({"system": 5, "dark": 4, "light": 1})}
    if is_new or day.chance(0.6):
        yield "note_created", {"format": day.pick({"markdown": 7, "checklist": 2, "sketch": 1})}
        if day.chance(0.2):
            yield "note_exported", {"format": day.pick({"pdf": 6, "html": 3, "docx": 1})}
    if day.chance(0.3):
        yield "synced", {"notes": day.dice.randint(1, 12)}


APPS = (
    App(
        "frob",
        "tallygate-emit 0.1.0",
        640,
        {"2.0.0": DAYS, "2.1.0": 170, "2.2.0": 61, "2.3.0": 27, "2.4.0": 11},
        {"CompileError": 6, "TimeoutError": 3, "PermissionError": 1},
        _building,
    ),
    App(
        "inkwell",
        "posthog-node 4.18.0",
        360,
        {"0.8.2": DAYS, "0.9.0": 44, "0.10.0": 17},
        {"SyncConflict": 5, "QuotaExceededError": 2, "TypeError": 2},
        _writing,
    ),
)
