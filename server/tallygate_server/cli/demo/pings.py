"""Made-up AxonFlow pings."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from tallygate.v1.axonflow_pb2 import STREAM_HEARTBEAT, STREAM_SANDBOX, Ping, SyntheticEmitter
from tallygate_server.cli.demo.story import DAYS, Day

_DAYS_BY_HOUR = 7
_RELEASES = {"8.4.1": DAYS, "9.0.0": 70, "9.1.0": 38, "9.2.0": 12}
_PLUGIN_RELEASES = {"1.5.0": DAYS, "1.6.0": 52, "1.7.0": 20}
_EMITTERS = {
    ("sdk", "python"): 34,
    ("sdk", "typescript"): 22,
    ("sdk", "go"): 10,
    ("sdk", "java"): 5,
    ("plugin", "claude-code-plugin"): 14,
    ("plugin", "cursor-plugin"): 7,
    ("platform", "agent"): 5,
    ("platform", "orchestrator"): 3,
}
_RUNTIMES = {
    "python": {"python 3.13": 4, "python 3.12": 6, "python 3.11": 2},
    "typescript": {"node 24": 2, "node 22": 3},
    "java": {"java 21": 1},
}
_SYSTEMS = {
    ("linux", "x86_64"): 46,
    ("Linux", "aarch64"): 14,
    ("darwin", "arm64"): 30,
    ("win32", "x64"): 10,
}
_ENVIRONMENTS = {
    "kubernetes": 34,
    "container": 26,
    "bare_metal": 22,
    "ecs_fargate": 9,
    "lambda": 6,
    "cloud_run": 3,
}
_FEATURES = {"policies": 0.7, "mcp": 0.35, "workflows": 0.2}
_TIERS = {"Community": 70, "Evaluation": 14, "Professional": 10, "Enterprise": 6}


def heartbeats_by_receipt(day: Day) -> dict[datetime, list[Ping]]:
    """A ping has no time of its own. Those of the latest days are spread over their hours."""
    received = defaultdict(list)
    for ping in _heartbeats(day):
        hour = day.moment().ToDatetime(UTC).replace(minute=0, second=0)
        received[hour if day.age <= _DAYS_BY_HOUR else day.end].append(ping)
    return received


def _heartbeats(day: Day) -> Iterator[Ping]:
    for _ in range(day.count(120)):
        kind, name = day.pick(_EMITTERS)
        if day.age < 16 and day.chance(0.03):  # a new SDK that the allowlist does not know yet
            kind, name = "sdk", "kotlin"
        emitter: dict[str, Any] = {kind: {"component" if kind == "platform" else "name": name}}
        releases = _PLUGIN_RELEASES if kind == "plugin" else _RELEASES
        runtimes = {"bash 5": 1} if kind == "plugin" else _RUNTIMES.get(name, {"go 1.25": 1})
        system, arch = day.pick(_SYSTEMS)
        hosted = day.chance(0.22)
        endpoint = day.pick({"localhost": 5, "private_network": 4, "remote": 2})
        yield Ping(
            **emitter,
            request_id=day.new_id(),
            # SDKs make a new id for every ping, and the others keep theirs.
            instance_id=day.new_id() if kind == "sdk" else f"{name}-{day.dice.randrange(60)}",
            sdk_version=day.version(releases, day.dice.expovariate(1 / 12)),
            stream=STREAM_SANDBOX if day.chance(0.08) else STREAM_HEARTBEAT,
            os=system,
            arch=arch,
            runtime_version=day.pick(runtimes),
            deployment_mode="community_saas" if hosted else "self_hosted",
            endpoint_type="community-saas" if hosted else endpoint,
            features=[name for name, share in _FEATURES.items() if day.chance(share)],
            license_tier=day.pick(_TIERS),
            environment_class=day.pick(_ENVIRONMENTS),
        )


def synthetic(day: Day) -> Iterator[Ping]:
    for _ in range(day.count(9)):
        yield Ping(
            request_id=day.new_id(),
            synthetic=SyntheticEmitter(occurred_at=day.moment()),
            instance_id=day.pick({"bridge-us": 2, "bridge-eu": 1}),
        )
