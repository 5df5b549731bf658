"""Release health equals a plain count, with late events and after an erasure."""

import random
from collections import defaultdict
from datetime import UTC, datetime, timedelta

import pytest

from tallygate.v1 import admin_pb2
from tallygate_server.store.reports import verdicts
from tests.harness import bodies
from tests.harness.apps import App, native_event
from tests.harness.processes import eventually
from tests.harness.rollups import rolled_up_days

NOW = datetime.now(UTC)
# Oldest first: the days ago between which each is used, its installations and its daily risk.
RELEASES = {
    "1.9.0": (12, 5, 90, 0.05),
    "1.9.1": (8, 7, 4, 0.9),
    "1.10.0": (6, 3, 90, 0.4),
    "1.10.1": (3, 1, 90, 0.05),
    "dev": (2, 1, 25, 0.9),
}


def day(ago):
    return str((NOW - timedelta(ago)).date())


def visits(seed):
    """Each is a version, an installation, a day, and its error or None."""
    dice = random.Random(seed)
    return [
        (version, f"user-{user}", day(ago), error if dice.random() < risk else None)
        for version, (first, last, users, risk) in RELEASES.items()
        for user in dice.sample(range(150), users)
        for ago in range(last, first + 1)
        for error in [dice.choice(["Old", f"Since{version[:4]}"])] * dice.choice([0, 1, 1, 2])
    ]


def send_analytics(gateway, visits):
    events = []
    for version, user, on, error in visits:
        own = {"appVersion": version, "installationId": user, "occurredAt": f"{on}T12:00:00Z"}
        if error:
            fault = bodies.properties(errorCategory="runtime_error", code=error)
            own |= {"eventName": "error_occurred", "properties": fault}
        events.append(bodies.event(**own))
    for start in range(0, len(events), 500):
        assert not gateway.post("/collect", events[start : start + 500]).json()["rejected"]


def send_to(app, visits):
    by_source = defaultdict(list)
    for version, user, on, error in visits:
        event = native_event(time=f"{on}T12:00:00Z") | ({"error": error} if error else {})
        by_source[version, user].append(event)
    for (version, user), events in by_source.items():
        assert app.send(*events, app_version=version, installation_id=user).status == 200


def days_followed(visits):
    days, error_days = defaultdict(set), defaultdict(set)
    for _, user, on, error in visits:
        days[user].add(on)
        if error:
            error_days[user].add(on)
    followed = defaultdict(list)
    for user, own in days.items():
        for nth, on in enumerate(sorted(own)):
            followed[nth].append(on in error_days[user])
            if on in error_days[user]:
                break
    return [verdicts.Day(len(fates), sum(fates)) for fates in followed.values()]


def expected_releases(visits, since, until):
    visits = [visit for visit in visits if visit[2] <= until]
    active = {user for _, user, on, _ in visits if on >= since}
    before, days_before = None, []
    for version in RELEASES:
        own = [visit for visit in visits if visit[0] == version]
        days = [] if version == "dev" else days_followed(own)
        if users := {user for _, user, on, _ in own if on >= since}:
            erred = {user for _, user, on, error in own if error and on >= since}
            verdict, *ratios = verdicts.compare(days, days_before)
            ratio, low, high = (each and pytest.approx(each, abs=0.006) for each in ratios)
            yield {
                "version": version,
                "first_day": min(on for _, _, on, _ in own),
                "installations": len(users),
                "share": len(users) / len(active),
                "error_share": len(erred) / len(users),
                "verdict": verdict,
                "compared_with": before if days else None,
                "risk_ratio": ratio,
                "ratio_low": low,
                "ratio_high": high,
            }
        if days and days[0].at_risk >= 20:
            before, days_before = version, days


def expected_new_errors(visits, since, until):
    known = set()
    for version in RELEASES:
        own = [visit for visit in visits if visit[0] == version and visit[3] and visit[2] <= until]
        for error in {visit[3] for visit in own} - known:
            known.add(error)
            users = [user for _, user, on, had in own if had == error and on >= since]
            if users and version != "1.9.0":
                yield version, error, len(users), len(set(users))


def require_agreement(gateway, visits, error_column, **filters):
    for days in ((day(29), day(0)), (day(4), day(0)), (day(9), day(5)), (day(99), day(98))):
        found = gateway.report("releases", *days, **filters)
        assert found == list(expected_releases(visits, *days))
        found = gateway.report("new-errors", *days, **filters)
        found = [(r["version"], r[error_column], r["events"], r["installations"]) for r in found]
        assert sorted(found) == sorted(expected_new_errors(visits, *days))


def test_releases_equal_a_plain_count(start_gateway, storage):
    gateway, sent, late = start_gateway(**storage), visits(1), visits(2)[::9]
    app = App(gateway)
    send_analytics(gateway, sent)
    send_to(app, sent)
    send_to(App(gateway), visits(3)[::20])
    app.send(native_event(error="OfNobody"), app_version="1.9.0")
    eventually(lambda: rolled_up_days(gateway), 120)
    require_agreement(gateway, sent, "code")
    require_agreement(gateway, sent, "error", app=app.name)
    rows = gateway.report("releases")
    assert [row["verdict"] for row in rows] == ["too_few", "too_few", "worse", "better", "too_few"]
    assert gateway.report("releases", version="1.10.0") == [rows[2]]
    assert [row["code"] for row in gateway.report("new-errors", version="1.10.0")] == ["Since1.10"]

    send_analytics(gateway, late)
    send_to(app, late)
    erased = next(user for _, user, _, error in sent if error)
    gateway.admin.Erase(admin_pb2.EraseRequest(installation_id=erased), **gateway.as_admin)
    left = [visit for visit in sent + late if visit[1] != erased]
    require_agreement(gateway, left, "code")
    require_agreement(gateway, left, "error", app=app.name)


def test_installs_that_still_run_have_not_failed_but_abandoned_ones_have(gateway):
    channel, machines = bodies.new_id()[:8], []

    def install(version, ago, outcomes):
        agent = bodies.agent(version=version, os_version=channel)
        at = (NOW - timedelta(ago)).strftime("%Y-%m-%dT%H:%M:%SZ")
        for outcome in outcomes:
            beacon = bodies.beacon(agent=agent, sent_at=at, outcome=outcome)
            if outcome == "failed":
                beacon |= {"failure_step": "deploy", "failure_class": f"class_{version[-1]}"}
            assert gateway.post("/v1/install", beacon).status == 204
            machines.append(beacon["machine_id"])

    install("0.1", 9, ["failed"] * 3 + ["completed"] * 47)
    install("0.3", 0, ["started"] * 15 + ["completed"] * 5)
    install("0.2", 5, ["started"] * 15 + ["failed"] * 5 + ["completed"] * 5)
    gateway.admin.Erase(admin_pb2.EraseRequest(machine_id=machines[0]), **gateway.as_admin)
    rows = gateway.report("install-releases", os_version=channel)
    assert [tuple(row.values())[:7] for row in rows] == [
        ("0.1", day(9), 49, 49 / 94, 47 / 49, "too_few", None),
        ("0.2", day(5), 25, 25 / 94, 5 / 25, "worse", "0.1"),
        ("0.3", day(0), 20, 20 / 94, 5 / 20, "better", "0.2"),
    ]
    assert rows[1]["risk_ratio"] == round((20 / 25) / (2 / 49), 2)
    (new,) = gateway.report("new-install-failures", os_version=channel, version="0.2")
    assert (new["failure_class"], new["installs"]) == ("class_2", 5)
