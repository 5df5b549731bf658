"""Every report, counted in plain Python from the bodies sent. It shares no code with the server."""

import math
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta

from tests.reports.traffic import STEPS

FOLDED = {
    "Linux": "linux",
    "macos": "darwin",
    "win32": "windows",
    "x64": "x86_64",
    "amd64": "x86_64",
    "aarch64": "arm64",
    "tf": "terraform",
}
ALL_LOOP_STAGES = (
    *("loop_start", "model_request", "model_response", "tool_prepare"),
    *("permission_check", "tool_call", "loop_end", "module_event"),
)


def fold(spelling):
    return FOLDED.get(spelling, spelling)


def shifted(day, days):
    return str(date.fromisoformat(day) + timedelta(days))


def dated(day):
    return {"day": day, "week": shifted(day, -date.fromisoformat(day).weekday())}


def distinct(records, *keys):
    return len({tuple(record[key] for key in keys) for record in records})


def having(records, **values):
    return [record for record in records if values.items() <= record.items()]


def between(records, since, until):
    return [record for record in records if since <= record["day"] <= until]


def groups(records, by):
    found = defaultdict(list, {} if by else {(): []})
    for record in records:
        found[tuple(record[name] for name in by)].append(record)
    return [(dict(zip(by, key, strict=True)), members) for key, members in found.items()]


class Oracle:
    def __init__(self, traffic):
        self._now = traffic.now
        first_copies = {body["eventId"]: body for body in reversed(traffic.events)}
        self.events = [self._event(body) for body in first_copies.values()]
        self.installs, self.install_events = self._installs(traffic)
        self.pings = list(map(self._ping, traffic.pings, traffic.ping_ages))
        self.synthetic = [
            {"bridge": name} | dated(str(at.date())) for name, at in traffic.synthetic
        ]

    def report(self, name, since, until, by, filters):
        def chosen(records, **also):
            return between(having(records, **filters, **also), since, until)

        def rows(records, figures):
            return [key | figures(members) for key, members in groups(records, by)]

        match name:
            case "active-users" if by == ["day"]:
                return list(_users_by_day(having(self.events, **filters), since, until))
            case "active-users":
                trailing = {"installations_7d": None, "installations_28d": None}
                return rows(chosen(self.events), lambda events: _users(events) | trailing)
            case "modules" | "errors":
                kind = "feature_used" if name == "modules" else "error_occurred"
                return rows(chosen(self.events, kind=kind), _events_and_installations)
            case "loop-stages":
                return list(_stages(chosen(self.events, kind="feature_used"), by))
            case "session-funnel":
                known = [event for event in chosen(self.events) if event["session"]]
                return [
                    {"loop_stage": s, "sessions": distinct(having(known, loop_stage=s), "session")}
                    for s in ALL_LOOP_STAGES
                ]
            case "install-funnel":
                return [
                    {"step": s, "installs": sum(s in one["steps"] for one in chosen(self.installs))}
                    for s in ("started", *STEPS, "completed", "failed")
                ]
            case "installs":
                return rows(chosen(self.installs), _attempts)
            case "install-failures":
                failed = [one for one in chosen(self.installs) if "failed" in one["steps"]]
                return rows(failed, lambda members: {"installs": len(members)})
            case "install-events":
                return rows(chosen(self.install_events), lambda members: {"events": len(members)})
            case "adoption":
                return rows(chosen(self.pings), _pings_and_ids)
            case "synthetic":
                return rows(chosen(self.synthetic), lambda members: {"pings": len(members)})

    def _day(self, written):
        moment = datetime.fromisoformat(written).astimezone(UTC)
        believed = moment.year >= 2020 and moment <= self._now + timedelta(hours=24)
        return str((moment if believed else self._now).date())

    def _event(self, body):
        properties = body["properties"]
        return {
            "day": self._day(body["occurredAt"]),
            "kind": body["eventName"],
            "installation": body["installationId"],
            "instance": body["instanceId"],
            "session": body["sessionId"],
            "app_version": body["appVersion"],
            "platform": body["platform"],
            "owner_module": properties["ownerModule"],
            "execution_kind": properties["executionKind"],
            "loop_stage": properties["loopStage"],
            "error_category": properties.get("errorCategory"),
        } | {key: properties.get(key) for key in ("module", "phase", "outcome", "code")}

    def _installs(self, traffic):
        installs, install_events = [], []
        for install_id, country in traffic.countries.items():
            beacons = having(traffic.beacons, install_id=install_id)
            batches = having(traffic.batches, install_id=install_id)[:1]
            if not (sent := beacons + batches) or sent[0]["is_test"]:
                continue
            if (method := sent[0].get("install_method", "unknown")) == "github-actions":
                continue
            events = [event for batch in batches for event in batch["events"]]
            by_outcome = defaultdict(dict, {beacon["outcome"]: beacon for beacon in beacons})
            times = [beacon["sent_at"] for beacon in beacons] + [event["t"] for event in events]
            steps = [event["name"].removeprefix("install.") for event in events]
            install = {
                "day": min(map(self._day, times)),
                "steps": {"started", *steps, *(beacon["outcome"] for beacon in beacons)},
                "version": sent[0]["agent"]["version"],
                "os": fold(sent[0]["agent"]["os"]),
                "arch": fold(sent[0]["agent"]["arch"]),
                "method": fold(method),
                "country": country,
                "duration": by_outcome["completed"].get("duration_ms"),
                "failure_step": by_outcome["failed"].get("failure_step"),
                "failure_class": by_outcome["failed"].get("failure_class"),
            }
            installs.append(install)
            install_events += [
                install | {"day": self._day(e["t"]), "name": e["name"]} for e in events
            ]
        return installs, install_events

    def _ping(self, body, age):
        return dated(shifted(str(self._now.date()), -age)) | {
            "id": body["instance_id"],
            "stream": body["stream"] or "heartbeat",
            "class": body["telemetry_type"],
            "sdk": body["sdk"] or body["component"],
            "version": body["sdk_version"],
            "os": fold(body["os"]),
            "arch": fold(body["arch"]),
            "runtime": body["runtime_version"],
            "deployment_mode": body["deployment_mode"],
            "endpoint_type": body["endpoint_type"],
            "tier": body["license_tier"],
            "environment": body["environment_class"],
        }


def _users(events):
    return {
        "installations": distinct(events, "installation"),
        "instances": distinct(events, "instance"),
        "pairs": distinct(events, "installation", "instance"),
    }


def _users_by_day(events, day, until):
    while day <= until:
        trailing = {
            f"installations_{n}d": distinct(
                between(events, shifted(day, 1 - n), day), "installation"
            )
            for n in (7, 28)
        }
        yield {"day": day} | _users(having(events, day=day)) | trailing
        day = shifted(day, 1)


def _events_and_installations(events):
    return {"events": len(events), "installations": distinct(events, "installation")}


def _stages(events, by):
    for key, members in groups(events, by):
        whole = having(events, **{name: key[name] for name in by if name != "outcome"})
        share = len(having(whole, outcome="failed")) / len(whole) if whole else None
        yield key | {"events": len(members), "failure_share": share}


def _attempts(installs):
    completed = sum("completed" in install["steps"] for install in installs)
    ms = sorted(install["duration"] for install in installs if install["duration"] is not None)
    return {
        "attempts": len(installs),
        "completed": completed,
        "failed": sum("failed" in install["steps"] for install in installs),
        "success_rate": completed / len(installs) if installs else None,
        "median_ms": (ms[(len(ms) - 1) // 2] + ms[len(ms) // 2]) // 2 if ms else None,
        "p95_ms": ms[math.ceil(len(ms) * 19 / 20) - 1] if ms else None,
    }


def _pings_and_ids(pings):
    ids = {ping["id"] for ping in pings} - {None, "unknown"}
    return {"pings": len(pings), "instance_ids": len(ids)}
