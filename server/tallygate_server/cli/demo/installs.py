"""Made-up Lowkey installs."""

import json

from tallygate.v1.lowkey_pb2 import (
    InstallAgent,
    InstallBeacon,
    InstallCompleted,
    InstallEvent,
    InstallEventBatch,
    InstallFailed,
    InstallRun,
    InstallStarted,
)
from tallygate_server.cli.demo.story import DAYS, Day

_RELEASES = {"0.5.140": DAYS, "0.5.152": 55, "0.5.160": 26, "0.5.163": 13, "0.5.167": 8}
_BAD_RELEASE = "0.5.163"
_SYSTEMS = {
    ("linux", "x86_64"): 38,
    ("linux", "aarch64"): 17,
    ("darwin", "arm64"): 36,
    ("windows", "x86_64"): 9,
}
_METHODS = {
    "linux": {"curl": 80, "terraform": 12, "github-actions": 5, "nix": 3},
    "darwin": {"brew": 6, "curl": 3, "dmg": 1},
    "windows": {"msi": 1},
}
_COUNTRIES = {
    "US": 32,
    "DE": 13,
    "IN": 12,
    "GB": 9,
    "JP": 7,
    "BR": 6,
    "FR": 6,
    "CA": 5,
    "AU": 3,
    "": 3,
}
_CHOICES = {
    "install.pack_selected": {"pack": {"assistant": 6, "coder": 3, "researcher": 1}},
    "install.method_selected": {
        "method": {"cfn": 7, "terraform": 3},
        "region": {"us-east-1": 5, "eu-west-1": 3, "ap-northeast-1": 1},
    },
}
# Each step, with the chance of failing before it, and how.
_STEPS = (
    ("pack_selected", 0.01, "preflight", "missing_dependency"),
    ("method_selected", 0.01, "credentials", "expired_token"),
    ("deploy_started", 0.01, "quota_check", "quota_exceeded"),
    ("deploy_completed", 0.04, "cfn_deploy", "stack_rollback"),
    ("bootstrap_completed", 0.02, "bootstrap", "timeout"),
)


def made_up(day: Day) -> tuple[list[InstallBeacon], list[InstallEventBatch]]:
    beacons, batches = [], []
    for _ in range(day.count(42)):
        run = _run(day)
        method = day.pick(_METHODS[run.agent.os])
        names, last = _course(day, run.agent.version)
        for beacon in filter(None, (InstallBeacon(started=InstallStarted(), duration_ms=0), last)):
            beacon.MergeFrom(InstallBeacon(run=run, install_method=method))
            beacons.append(beacon)
        if day.age < 8 and day.chance(0.1):  # the newest release sends an event that is not listed
            names.append("install.region_selected")
        if names:
            events = [InstallEvent(t=run.sent_at, name=n, props_json=_props(day, n)) for n in names]
            batches.append(InstallEventBatch(run=run, session_id=day.new_id(), events=events))
    return beacons, batches


def _props(day: Day, event: str) -> str:
    return json.dumps({key: day.pick(values) for key, values in _CHOICES.get(event, {}).items()})


def _run(day: Day) -> InstallRun:
    system, arch = day.pick(_SYSTEMS)
    version = day.version(_RELEASES, day.dice.expovariate(1 / 1.5))
    return InstallRun(
        install_id=day.new_id(),
        machine_id=f"sha256:{day.dice.getrandbits(256):064x}",
        sent_at=day.moment(),
        agent=InstallAgent(version=version, channel="stable", os=system, arch=arch, os_version=""),
        is_test=day.chance(0.03),
        country=day.pick(_COUNTRIES),
    )


def _course(day: Day, version: str) -> tuple[list[str], InstallBeacon | None]:
    """The events of an install, and its last beacon unless it was abandoned."""
    names: list[str] = []
    duration_ms = round(day.dice.lognormvariate(12.3, 0.35) * (1 + day.age / 300))
    for step, risk, failure_step, failure_class in _STEPS:
        risk *= day.roughness(_RELEASES, version)
        if version == _BAD_RELEASE and step == "deploy_completed":
            risk, failure_class = 0.45, "template_invalid"
        if day.chance(risk):
            failure = InstallFailed(failure_step=failure_step, failure_class=failure_class)
            return names, InstallBeacon(failed=failure, duration_ms=duration_ms // 2)
        if len(names) < 3 and day.chance(0.035):
            return names, None
        names.append(f"install.{step}")
    return names, InstallBeacon(completed=InstallCompleted(), duration_ms=duration_ms)
