"""What the bodies of some traffic say, as plain records. It shares no code with the server."""

import json
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta

FOLDED = {
    "Linux": "linux",
    "macos": "darwin",
    "win32": "windows",
    "x64": "x86_64",
    "amd64": "x86_64",
    "aarch64": "arm64",
    "tf": "terraform",
    "python 3.11.7": "3.11.7",
    "go1.22": "1.22",
}


def fold(spelling):
    return FOLDED.get(spelling, spelling)


def shifted(day, days):
    return str(date.fromisoformat(day) + timedelta(days))


def having(records, **values):
    return [record for record in records if values.items() <= record.items()]


def member(record, name):
    """The JSON value of `props.a.b`."""
    value = record["props"]
    for key in name.split(".")[1:]:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def values(record, name):
    """What a record counts under. Only a list gives more than one."""
    if name.startswith("props."):
        value = member(record, name)
        return [value if value is None or isinstance(value, str) else json.dumps(value)]
    return (record[name] or [None]) if isinstance(record[name], list) else [record[name]]


class Records:
    def __init__(self, traffic):
        self._now = traffic.now
        first_copies = {body["eventId"]: body for body in reversed(traffic.events)}
        self.events = [self._event(body) for body in first_copies.values()]
        self.installs, self.install_events = self._installs(traffic)
        self.pings = list(map(self._ping, traffic.pings, traffic.ping_ages))
        self.synthetic = [{"bridge": name} | self._when(str(at)) for name, at in traffic.synthetic]

    def _when(self, written):
        moment = datetime.fromisoformat(written).astimezone(UTC)
        believed = moment.year >= 2020 and moment <= self._now + timedelta(hours=24)
        moment = moment if believed else self._now
        day = str(moment.date())
        week = shifted(day, -moment.weekday())
        return {"hour": f"{moment:%Y-%m-%dT%H}:00", "day": day, "week": week, "month": day[:7]}

    def _event(self, body):
        properties = body["properties"]
        named_alike = ("module", "phase", "outcome", "code", "provider", "model")
        return {
            **self._when(body["occurredAt"]),
            **{key: properties.get(key) for key in named_alike},
            "event_name": body["eventName"],
            "installation": body["installationId"],
            "instance": body["instanceId"],
            "session": body["sessionId"],
            "app_version": body["appVersion"],
            "platform": body["platform"],
            "commit_hash": body["commitHash"],
            "deployment_mode": body["deploymentMode"],
            "owner_module": properties["ownerModule"],
            "execution_kind": properties["executionKind"],
            "loop_stage": properties["loopStage"],
            "error_category": properties.get("errorCategory"),
            "tool_name": properties["toolName"],
            "provider_base_url": properties.get("providerBaseUrl"),
            "props": properties,
        }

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
            steps = [e["name"][8:] for e in events if e["name"].startswith("install.")]
            props = {key: value for event in events for key, value in event["props"].items()}
            agent = sent[0]["agent"]
            install = {
                **min(map(self._when, times), key=lambda when: when["hour"]),
                **{key: agent[key] for key in ("version", "channel", "os_version")},
                **{key: props.get(key) for key in ("pack", "profile", "region")},
                "steps": {"started", *steps, *(beacon["outcome"] for beacon in beacons)},
                "machine": sent[0]["machine_id"],
                "os": fold(agent["os"]),
                "arch": fold(agent["arch"]),
                "method": fold(method),
                "deploy_method": fold(props.get("method")),
                "country": country,
                "duration": by_outcome["completed"].get("duration_ms"),
                "failure_step": by_outcome["failed"].get("failure_step"),
                "failure_class": by_outcome["failed"].get("failure_class"),
                "props": props,
            }
            if beacons or steps:
                installs.append(install)
            install_events += [install | event | self._when(event["t"]) for event in events]
        return installs, install_events

    def _ping(self, body, age):
        named_alike = ("deployment_mode", "endpoint_type", "platform_version", "features")
        return {
            **self._when(str(self._now - timedelta(age))),
            **{key: body[key] for key in named_alike},
            **{key: body.get(key) for key in ("component", "edition", "platform_deployment_mode")},
            "id": body["instance_id"],
            "stream": body["stream"] or "heartbeat",
            "class": body["telemetry_type"],
            "sdk": body["sdk"] or body["component"],
            "version": body["sdk_version"],
            "os": fold(body["os"]),
            "arch": fold(body["arch"]),
            "runtime": fold(body["runtime_version"]),
            "tier": body["license_tier"],
            "environment": body["environment_class"],
        }
