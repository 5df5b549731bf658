"""What the benchmarks send: seeded agent sessions, with the properties that real clients attach."""

import json
import random
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from tests.harness import bodies

Document = dict[str, Any]

# A load generator puts a new random UUID wherever this stands.
FRESH_ID = "@@@@@@@@-@@@@-@@@@-@@@@-@@@@@@@@@@@@"
_TEMPLATES = 200
_TURN = (
    *("loop_start", "model_request", "model_response", "tool_prepare", "permission_check"),
    *("tool_call", "tool_call", "model_request", "model_response", "loop_end"),
)
_OWNERS = (
    *[("session", "user_session", None)] * 6,
    ("session", "subagent", None),
    ("always_on", "always_on", "discovery"),
    ("always_on", "always_on", "execution"),
    ("cron_job", "cron_job", None),
)


def random_uuid(dice: random.Random) -> str:
    return str(uuid.UUID(int=dice.getrandbits(128)))


def session(dice: random.Random) -> list[Document]:
    """One to four turns of an agent's loop, each event with the id FRESH_ID."""
    owner, kind, phase = dice.choice(_OWNERS)
    envelope = {
        "eventId": FRESH_ID,
        "installationId": dice.randbytes(12).hex(),
        "instanceId": dice.randbytes(12).hex(),
        "sessionId": dice.randbytes(12).hex(),
        "appVersion": dice.choice(["1.3.2", "1.4.0", "1.4.1", "1.4.1"]),
        "platform": dice.choice(["linux", "darwin", "darwin", "win32"]),
    }
    attribution = {"module": "session", "ownerModule": owner, "executionKind": kind}
    events = []
    for stage in _TURN * dice.randint(1, 4):
        own: Document = attribution | {"loopStage": stage} | ({"phase": phase} if phase else {})
        if dice.random() < 0.03:
            own |= {"errorCategory": "tool_runtime_error", "code": dice.choice(["ENOENT", "EPIPE"])}
            events.append(bodies.event(**envelope, eventName="error_occurred", properties=own))
        else:
            events.append(bodies.event(**envelope, properties=own | _details(dice, stage)))
    return events


def _details(dice: random.Random, stage: str) -> Document:
    details: Document = {"outcome": "success" if dice.random() < 0.95 else "failed"}
    if stage.startswith("model"):
        details |= {"provider": "local", "model": "example/large-2"}
        details["providerBaseUrl"] = "https://models.example.com/v1"
    if stage.startswith("tool"):
        details["toolName"] = dice.choice(["bash", "read", "edit", "search"])
    return details | {"runId": random_uuid(dice), "durationMs": dice.randrange(5000)}


def events(seed: int = 0) -> Iterator[Document]:
    dice = random.Random(seed)
    while True:
        yield from session(dice)


def batches(size: int, wrap: Callable[[list[Document]], object] = list) -> list[str]:
    stream = events()
    return [compact(wrap([next(stream) for _ in range(size)])) for _ in range(_TEMPLATES)]


def pings() -> list[str]:
    return [compact(bodies.ping(instance_id=FRESH_ID))]


def beacons() -> list[str]:
    return [compact(bodies.beacon(install_id=FRESH_ID, machine_id=f"fallback:{FRESH_ID}"))]


def compact(document: object) -> str:
    return json.dumps(document, separators=(",", ":"))
