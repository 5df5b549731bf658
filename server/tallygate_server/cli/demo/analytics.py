"""Made-up analytics.v2 events."""

import random
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from tallygate.v1.analytics_pb2 import AnalyticsEvent
from tallygate_server.cli.demo.story import DAYS, Day

Fields = dict[str, Any]

_INSTALLATIONS = 320
_RELEASES = {"1.1.0": DAYS, "1.2.3": 160, "1.3.0": 58, "1.4.0": 29, "1.5.0": 14, "1.5.1": 9}
_BAD_RELEASE = "1.5.0"
# By owner module, execution kind and phase.
_SESSIONS = {
    ("session", "user_session", ""): 66,
    ("session", "subagent", ""): 10,
    ("always_on", "always_on", "discovery"): 9,
    ("always_on", "always_on", "execution"): 6,
    ("always_on", "always_on", "report"): 3,
    ("cron_job", "cron_job", ""): 6,
}
_MODULE_EVENTS = {
    ("router", "router_judge", "judge"): 5,
    ("router", "router_judge", "fallback"): 1,
    ("memory", "memory", "recall"): 4,
    ("always_on", "always_on", "workspace"): 2,
    ("cron_job", "cron_job", ""): 1,
}
_MODELS = {("acme", "acme-large"): 5, ("acme", "acme-mini"): 3, ("ollama", "open-coder-32b"): 2}
_TOOL_STAGES = ("tool_prepare", "permission_check", "tool_call")
_STAGES = ("loop_start", "model_request", "model_response", *_TOOL_STAGES, "loop_end")
# By stage: the chance of an error, its category and its codes.
_FAULTS = {
    "model_response": (
        0.07,
        "model_request_error",
        {"rate_limited": 5, "ECONNRESET": 3, "context_overflow": 2},
    ),
    "tool_prepare": (0.03, "tool_param_error", {"invalid_arguments": 1}),
    "permission_check": (0.03, "permission_error", {"EACCES": 1}),
    "tool_call": (0.06, "tool_runtime_error", {"ENOENT": 3, "ETIMEDOUT": 2}),
}
_REGRESSION = (0.9, "tool_result_parse_error", {"SyntaxError": 1})


class _Installation(NamedTuple):
    id: str
    platform: str
    keenness: float
    lag_days: float


@cache
def _installations() -> list[_Installation]:
    dice = random.Random("installations")
    return [
        _Installation(
            f"{dice.getrandbits(96):024x}",
            dice.choices(("darwin", "linux", "win32"), (48, 37, 15))[0],
            dice.betavariate(0.9, 1.6),
            dice.expovariate(1 / 4),
        )
        for _ in range(_INSTALLATIONS)
    ]


def made_up(day: Day) -> Iterator[AnalyticsEvent]:
    for user in _installations()[: round(_INSTALLATIONS * day.size)]:
        if not day.chance(user.keenness * day.bustle):
            continue
        version = day.version(_RELEASES, user.lag_days)
        envelope: Fields = {
            "installation_id": user.id,
            # Some containers are identical, and some installations run twice.
            "instance_id": day.pick({user.id: 86, f"{user.id}-2": 9, "container": 5}),
            "app_version": version,
            "platform": user.platform,
            "deployment_mode": "docker" if user.platform == "linux" else "desktop_installer",
        }
        done = _session(day, version) if day.chance(0.6) else _module_event(day)
        for own, at in zip(done, day.moments(), strict=False):
            event = AnalyticsEvent(event_id=day.new_id(), occurred_at=at, **envelope, **own)
            if version == "1.4.0" and day.chance(0.004):
                event.ClearField("instance_id")
            yield event
            if day.chance(0.02):  # a retry
                yield event


def _module_event(day: Day) -> Iterator[Fields]:
    module, kind, phase = day.pick(_MODULE_EVENTS)
    where = {"module": module, "owner_module": module, "execution_kind": kind, "phase": phase}
    outcome = day.pick({"success": 94, "timeout": 4, "failed": 2})
    where["loop_stage"] = "module_event"
    yield {"feature_used": where | {"outcome": outcome}}
    if outcome == "failed":
        yield {"error_occurred": where | {"error_category": "runtime_error", "code": "TypeError"}}


def _session(day: Day, version: str) -> Iterator[Fields]:
    owner, kind, phase = day.pick(_SESSIONS)
    session = {"session_id": f"{day.dice.getrandbits(96):024x}"}
    where = {"module": "session", "owner_module": owner, "execution_kind": kind, "phase": phase}
    model = dict(zip(("provider", "model"), day.pick(_MODELS), strict=True))
    uses_tools = day.chance(0.75)
    for stage in (stage for stage in _STAGES if uses_tools or stage not in _TOOL_STAGES):
        here = where | {"loop_stage": stage}
        regressed = version == _BAD_RELEASE and stage == "tool_call"
        fault = _REGRESSION if regressed else _FAULTS.get(stage)
        if fault and day.chance(fault[0] * day.roughness(_RELEASES, version)):
            error = {"error_category": fault[1], "code": day.pick(fault[2])}
            yield session | {"error_occurred": here | error}
            yield session | {"feature_used": here | model | {"outcome": "failed"}}
            return
        aborted = day.chance(0.015)
        yield session | {
            "feature_used": here | model | {"outcome": "aborted" if aborted else "success"}
        }
        if aborted:
            return
