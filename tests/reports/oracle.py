"""Every report, counted in plain Python from the bodies sent. It shares no code with the server."""

import math
import re
import statistics
from collections import defaultdict
from dataclasses import dataclass
from itertools import product

from tests.reports.records import Records, having, member, shifted, values
from tests.reports.traffic import STEPS

ALL_LOOP_STAGES = (
    *("loop_start", "model_request", "model_response", "tool_prepare"),
    *("permission_check", "tool_call", "loop_end", "module_event"),
)
ALWAYS_BY = {"adoption": ["stream"], "session-funnel": ["loop_stage"], "install-funnel": ["step"]}
PERIODS = ("hour", "day", "week", "month")
REST = "(other)"


@dataclass(frozen=True)
class Question:
    name: str
    since: str
    until: str
    by: tuple
    where: tuple = ()
    stats: tuple = ()
    limit: int = 0


def expected_rows(records: Records, asked: Question):
    always = ALWAYS_BY.get(asked.name, [])
    by = [name for name in dict.fromkeys([*asked.by, *always]) if name != "total"]
    every, count = _subject(records, asked.name)
    passing = [record for record in every if _passes(record, asked.where)]
    chosen = _between(passing, asked.since, asked.until)

    def figures(members):
        return count(members) | {k: v for s in asked.stats for k, v in _stats(members, s).items()}

    if asked.name.endswith("funnel"):
        by.remove(always[0])
    groups = _groups(chosen, by)
    if asked.limit:
        limited = [name for name in by if name not in (*PERIODS, *always)]
        groups = _with_the_rest_folded(groups, _groups(chosen, limited), count, asked.limit)
    match asked.name:
        case "active-users" if by == ["day"]:
            return list(_users_by_day(passing, asked.since, asked.until, figures))
        case "loop-stages":
            but_outcome = [each for each in asked.where if not each.startswith("outcome")]
            whole = [event for event in every if _passes(event, but_outcome)]
            shares = _failure_shares(_between(whole, asked.since, asked.until), by, groups)
            return [
                key | figures(members) | {"failure_share": share}
                for (key, members), share in zip(groups, shares, strict=True)
            ]
        case "session-funnel":
            return [
                key | {"loop_stage": stage, **_sessions(having(members, loop_stage=stage))}
                for key, members in groups
                for stage in ALL_LOOP_STAGES
                if not by or any(event["session"] for event in members)
            ]
        case "install-funnel":
            return [
                key | {"step": step, "installs": sum(step in one["steps"] for one in members)}
                for key, members in groups
                for step in ("started", *STEPS, "completed", "failed")
            ]
    return [key | figures(members) for key, members in groups]


def _subject(records, name):
    """The records that a report is about, and how it counts a group of them."""
    used = having(records.events, event_name="feature_used")
    failed = [install for install in records.installs if "failed" in install["steps"]]
    return {
        "active-users": (records.events, _users),
        "modules": (used, _events_and_installations),
        "loop-stages": (used, lambda members: {"events": len(members)}),
        "session-funnel": (records.events, _sessions),
        "errors": (having(records.events, event_name="error_occurred"), _events_and_installations),
        "install-funnel": (records.installs, _attempts),
        "installs": (records.installs, _attempts),
        "install-failures": (failed, lambda members: {"installs": len(members)}),
        "install-events": (records.install_events, lambda members: {"events": len(members)}),
        "adoption": (records.pings, _pings_and_ids),
        "synthetic": (records.synthetic, lambda members: {"pings": len(members)}),
    }[name]


def _passes(record, where):
    wanted = defaultdict(list)
    for name, operator, text in (re.split("(!=|=|~)", each, maxsplit=1) for each in where):
        own = values(record, name)
        if operator == "~":
            wanted[name].append(any(text.lower() in value.lower() for value in own if value))
        elif operator == "=":
            wanted[name].append((text or None) in own)
        elif (text or None) in own:
            return False
    return all(map(any, wanted.values()))


def _between(records, since, until):
    return [record for record in records if since <= record["day"] <= until]


def _groups(records, by):
    found = defaultdict(list, {} if by else {(): []})
    for record in records:
        for key in product(*(values(record, name) for name in by)):
            found[key].append(record)
    return [(dict(zip(by, key, strict=True)), members) for key, members in found.items()]


def _with_the_rest_folded(groups, candidates, count, limit):
    def largest_first(candidate):
        key, members = candidate
        return -next(iter(count(members).values())), [value or "" for value in key.values()]

    kept = [key for key, _ in sorted(candidates, key=largest_first)[:limit]]
    folded = defaultdict(dict)
    for key, members in groups:
        if not any(each.items() <= key.items() for each in kept):
            key = key | dict.fromkeys(kept[0], REST)
        folded[tuple(key.items())].update({id(record): record for record in members})
    return [(dict(key), list(members.values())) for key, members in folded.items()]


def _distinct(records, *keys):
    return len({tuple(record[key] for key in keys) for record in records})


def _users(events):
    return {
        "installations": _distinct(events, "installation"),
        "instances": _distinct(events, "instance"),
        "pairs": _distinct(events, "installation", "instance"),
        "installations_7d": None,
        "installations_28d": None,
    }


def _users_by_day(events, day, until, figures):
    while day <= until:
        windows = {n: _between(events, shifted(day, 1 - n), day) for n in (7, 28)}
        trailing = {f"installations_{n}d": _distinct(windows[n], "installation") for n in windows}
        yield {"day": day} | figures(_between(events, day, day)) | trailing
        day = shifted(day, 1)


def _events_and_installations(events):
    return {"events": len(events), "installations": _distinct(events, "installation")}


def _sessions(events):
    return {"sessions": len({event["session"] for event in events} - {None})}


def _failure_shares(events, by, groups):
    stage_by = [name for name in by if name != "outcome"]
    stages = {tuple(key.values()): members for key, members in _groups(events, stage_by)}
    for key, members in groups:
        stage = tuple(key[name] for name in stage_by)
        whole = members if REST in stage else stages[stage]
        yield len(having(whole, outcome="failed")) / len(whole) if whole else None


def _p95(ordered):
    return ordered[math.ceil(len(ordered) * 19 / 20) - 1] if ordered else None


def _stats(records, name):
    found = (member(record, name) for record in records)
    numbers = sorted(value for value in found if type(value) in (int, float))
    key = name.removeprefix("props.")
    return {
        f"{key}_sum": sum(numbers) if numbers else None,
        f"{key}_median": statistics.median(numbers) if numbers else None,
        f"{key}_p95": _p95(numbers),
    }


def _attempts(installs):
    completed = sum("completed" in install["steps"] for install in installs)
    ms = sorted(install["duration"] for install in installs if install["duration"] is not None)
    return {
        "attempts": len(installs),
        "completed": completed,
        "failed": sum("failed" in install["steps"] for install in installs),
        "success_rate": completed / len(installs) if installs else None,
        "median_ms": math.floor(statistics.median(ms)) if ms else None,
        "p95_ms": _p95(ms),
        "machines": _distinct(installs, "machine"),
    }


def _pings_and_ids(pings):
    ids = {ping["id"] for ping in pings} - {None, "unknown"}
    return {"pings": len(pings), "instance_ids": len(ids)}
