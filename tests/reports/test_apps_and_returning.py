"""Apps' reports, newcomers, cohorts and funnels equal a plain count of what was sent."""

import random
from collections import defaultdict
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

import grpc
import pytest

from tallygate.v1 import admin_pb2
from tests.harness import bodies
from tests.harness.apps import App, native_event
from tests.harness.processes import eventually
from tests.harness.rollups import rolled_up_days

TODAY = datetime.now(UTC).date()
NAMES = ("loop_start", "model_request", "tool_call", "loop_end")  # loop stages too
FUNNELS = (NAMES[:3], NAMES[::-1], ("tool_call", "loop_end", "tool_call"), ("loop_end", "absent"))
BUSY_DAYS_AGO = (3, 16)


class Event(NamedTuple):
    installation: str | None
    at: datetime
    name: str
    app_version: str
    error: str | None


def ago(days):
    return TODAY - timedelta(days)


def monday(day):
    return day - timedelta(day.weekday())


def make_events(seed, installations):
    dice = random.Random(seed)
    for number in installations:
        first = dice.randrange(2, 60)
        days = {first, *dice.sample(range(2, first + 1), min(first - 1, dice.randrange(4)))}
        for day in sorted(days | {day for day in BUSY_DAYS_AGO if day < first}):
            for _ in range(dice.randint(2, 6)):
                yield Event(
                    f"installation-{number}",
                    datetime.combine(ago(day), time(dice.randrange(4)), UTC),  # many share a time
                    dice.choice(NAMES),
                    dice.choice(["1.9.0", "1.10.0"]),
                    dice.choice([None, None, None, "Timeout", "Denied"]),
                )


def send(app, events):
    """To the app and as analytics events, in an order that is not their own."""
    shuffled = random.Random(0).sample(events, len(events))
    batches = defaultdict(list)
    for event in shuffled:
        own = native_event(name=event.name, time=event.at.isoformat(), error=event.error)
        batches[event.installation, event.app_version].append(own)
    for (installation, version), own in batches.items():
        reply = app.send(*own, installation_id=installation, app_version=version, os="Win32")
        assert reply.json()["stored"] == len(own)
    analytics = [
        bodies.event(
            installationId=event.installation,
            occurredAt=event.at.isoformat(),
            appVersion=event.app_version,
            properties=bodies.properties(loopStage=event.name),
        )
        for event in shuffled
        if event.installation
    ]
    for start in range(0, len(analytics), 500):
        assert not app.gateway.post("/collect", analytics[start : start + 500]).json()["rejected"]


def grouped(events, key):
    groups = defaultdict(list)
    for event in events:
        groups[key(event)].append(event)
    return groups


def installations(events):
    return {event.installation for event in events} - {None}


def between(events, since, until):
    return [event for event in events if since <= event.at.date() <= until]


def first_days(events):
    by_installation = grouped(events, lambda event: event.installation)
    return {who: min(event.at for event in own).date() for who, own in by_installation.items()}


def cohorts(events, since, until):
    events = between(events, date.min, until)
    first, rows = first_days(events), []
    members = grouped(events, lambda event: monday(first[event.installation]))
    for cohort, own in sorted(members.items()):
        for later in range((until - cohort).days // 7 + 1 if cohort >= monday(since) else 0):
            start = cohort + timedelta(weeks=later)
            active = len(installations(between(own, start, start + timedelta(6))))
            rows.append((str(cohort), later, active, active / len(installations(own))))
    return rows


def steps_taken(events, steps):
    last, used = datetime.min.replace(tzinfo=UTC), set()
    for number, step in enumerate(steps):
        times = [e.at for e in events if e.name == step and e.at >= last]
        if not (times := [at for at in times if (step, at) not in used]):
            return number
        used.add((step, last := min(times)))
    return len(steps)


def funnel(events, steps):
    by_installation = grouped(events, lambda event: event.installation)
    taken = [steps_taken(own, steps) for own in by_installation.values()]
    return [(step, sum(n > place for n in taken)) for place, step in enumerate(steps)]


def cells(rows, *columns):
    return [tuple(row[column] for column in columns or row) for row in rows]


def check_newcomers(ask, events, since, until):
    first = first_days(events)
    periods = {"day": str, "week": lambda day: str(monday(day)), "month": lambda day: str(day)[:7]}
    in_range = between(events, since, until)

    def split(own, is_new):
        new = sum(first[who] >= since and is_new(first[who]) for who in installations(own))
        return new, len(installations(own)) - new

    for by, period in periods.items():
        expected = [
            (key, *split(own, lambda day, key=key, period=period: period(day) == key))
            for key, own in sorted(grouped(in_range, lambda e, of=period: of(e.at.date())).items())
        ]
        rows = [row for row in ask("active-users", by=[by]) if row["installations"]]
        assert cells(rows, by, "new", "returning") == expected
    # To move to another version is not to be new.
    upgraded = [event for event in in_range if event.app_version == "1.10.0"]
    rows = ask("active-users", by=["total"], app_version="1.10.0")
    assert cells(rows, "new", "returning") == [split(upgraded, lambda _: True)]


def check_cohorts_and_funnels(ask, events, since, until):
    assert cells(ask("cohorts")) == cohorts(events, since, until)
    by_version = ask("cohorts", by=["app_version"])
    in_range = between(events, since, until)
    for steps in FUNNELS:
        assert cells(ask("funnel", steps=steps)) == funnel(in_range, steps)
    funnels = ask("funnel", steps=FUNNELS[0], by=["app_version"])
    for version, own in grouped(events, lambda event: event.app_version).items():
        rows = [row for row in by_version if row["app_version"] == version]
        found = cells(rows, "cohort", "weeks_later", "installations", "share")
        assert found == cohorts(own, since, until)
        rows = [row for row in funnels if row["app_version"] == version]
        expected = funnel(between(own, since, until), FUNNELS[0])
        assert cells(rows, "step", "installations") == expected


def check_events(ask, events, since, until):
    def reach(own, key):
        return sorted((*k, len(g), len(installations(g))) for k, g in grouped(own, key).items())

    events = between(events, since, until)
    errors = [event for event in events if event.error]
    assert sorted(cells(ask("events"))) == reach(events, lambda e: (e.name,))
    by_version = ask("events", by=["version", "os"], os="windows")
    assert list(by_version[0]) == ["version", "os", "events", "installations"]
    assert sorted(cells(by_version)) == reach(events, lambda e: (e.app_version, "windows"))
    assert sorted(cells(ask("errors"))) == reach(errors, lambda e: (e.error, e.name, e.app_version))
    for row in ask("active-users"):
        day = date.fromisoformat(row["day"])
        assert row["installations"] == len(installations(between(events, day, day)))


def check_everything(app, events):
    identified = [event for event in events if event.installation]
    for since, until in ((ago(70), ago(1)), (ago(25), ago(9))):
        for source in ({}, {"app": app.name}):

            def ask(name, since=since, until=until, source=source, **options):
                return app.gateway.report(name, str(since), str(until), **source, **options)

            check_newcomers(ask, identified, since, until)
            check_cohorts_and_funnels(ask, identified, since, until)
        check_events(ask, events, since, until)


def test_they_equal_a_plain_count_with_late_events_and_an_erasure(start_gateway, storage):
    gateway = start_gateway(**storage)
    app, other = App(gateway), App(gateway)
    events = list(make_events(1, range(50)))
    events += (event._replace(installation=None) for event in make_events(2, range(2)))
    send(app, events)
    long_ago = native_event(time=f"{ago(80)}T00:00:00Z")
    other.send(long_ago, native_event(name=NAMES[0]), installation_id="installation-1")
    for table in ("analytics_events", "app_events"):
        eventually(lambda table=table: str(ago(3)) in rolled_up_days(gateway, table), 120)
    check_everything(app, events)

    send(app, late := list(make_events(3, range(45, 55))))
    gateway.admin.Erase(
        admin_pb2.EraseRequest(installation_id="installation-7"), **gateway.as_admin
    )
    check_everything(app, [each for each in events + late if each.installation != "installation-7"])


def test_the_command_draws_a_funnel_and_marks_a_week_that_is_not_over(gateway):
    app = App(gateway)
    app.send(*(native_event(name=name) for name in "ab"), installation_id="one")
    app.send(native_event(name="b"), installation_id="two")

    printed = gateway.cli("report", "funnel", "--app", app.name, "--steps", "a,b,c", "--format=csv")
    assert printed.stdout.split() == ["step,installations", "a,1", "b,1", "c,0"]
    printed = gateway.cli("report", "cohorts", "--app", app.name).stdout
    assert "0 (part)" in printed
    assert "first within the 90 days that are kept" in printed


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("events", {}, "events needs a value for app"),
        ("events", {"app": "never-made"}, "there is no app 'never-made'"),
        ("funnel", {}, "funnel needs steps"),
        ("errors", {"steps": ["a"]}, "errors takes no steps"),
        ("cohorts", {"by": ["day"]}, "cohorts groups by"),
    ],
)
def test_a_question_that_cannot_be_answered_is_explained(gateway, name, options, words):
    with pytest.raises(grpc.RpcError) as refused:
        gateway.report(name, **options)
    assert words in refused.value.details()
