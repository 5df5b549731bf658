"""Seeded traffic with everything that makes counting hard, as the bodies that clients send."""

import random
import uuid
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone

from tallygate.v1 import ingest_pb2
from tallygate.v1.axonflow_pb2 import Ping
from tallygate_server.store.columns import instant
from tests.harness import bodies, databases

DAYS = 50
QUIET_DAYS_AGO = (9, 10)
# These have enough events to be rolled up, and the other days do not.
BUSY_DAYS_AGO = (1, 2, 12, 13, 29, 30, 41)
STEPS = (
    "pack_selected",
    "method_selected",
    "deploy_started",
    "deploy_completed",
    "bootstrap_completed",
)
LOOP_STAGES = ("loop_start", "model_request", "tool_call", "loop_end", "module_event")


@dataclass
class Traffic:
    now: datetime
    events: list = field(default_factory=list)
    beacons: list = field(default_factory=list)
    batches: list = field(default_factory=list)
    pings: list = field(default_factory=list)
    synthetic: list = field(default_factory=list)
    # What the proxy says of each install, and how many days ago each ping arrived.
    countries: dict = field(default_factory=dict)
    ping_ages: list = field(default_factory=list)


def make_traffic(now, seed=7):
    dice, traffic = random.Random(seed), Traffic(now)
    traffic.events = [_event(dice, now) for _ in range(3000)]
    # Retries, some of them altered: the first copy must win.
    traffic.events += [
        dice.choice([again, _event(dice, now) | {"eventId": again["eventId"]}])
        for again in dice.sample(traffic.events, 200)
    ]
    for _ in range(160):
        _add_install(traffic, dice)
    traffic.beacons += dice.sample(traffic.beacons, 20)
    traffic.batches += dice.sample(traffic.batches, 20)
    traffic.pings = [_ping(dice) for _ in range(250)]
    traffic.ping_ages = [dice.randrange(DAYS) for _ in traffic.pings]
    traffic.synthetic = [
        (dice.choice(["east", "west"]), now - timedelta(hours=dice.randrange(24 * DAYS)))
        for _ in range(40)
    ]
    return traffic


def send(gateway, traffic):
    for start in range(0, len(traffic.events), 500):
        assert not gateway.post("/collect", traffic.events[start : start + 500]).json()["rejected"]
    for path, sent in (("/v1/ingest", traffic.batches), ("/v1/install", traffic.beacons[::-1])):
        for body in sent:
            country = {"CF-IPCountry": traffic.countries[body["install_id"]] or "XX"}
            assert gateway.post(path, body, country).status == 204
    keys = [gateway.post("/v1/ping", body).json()["correlation_id"] for body in traffic.pings]
    with databases.connect(databases.url_of(gateway)) as connection:  # pings have no time but ours
        for key, age in zip(keys, traffic.ping_ages, strict=True):
            at = instant(traffic.now - timedelta(age))
            moved = f"day = '{at[:10]}', received_at = '{at}'"
            connection.exec_driver_sql(f"UPDATE pings SET {moved} WHERE request_id = '{key}'")
    synthetic = [Ping(instance_id=b, synthetic={"occurred_at": at}) for b, at in traffic.synthetic]
    request = ingest_pb2.IngestSyntheticPingsRequest(pings=synthetic)
    gateway.ingest.IngestSyntheticPings(request, **gateway.as_admin)


def _moment(dice, now):
    """Mostly the past weeks, often near midnight; now and then a clock that is off."""
    if dice.random() < 0.05:
        return now + dice.choice([timedelta(hours=20), timedelta(days=3), timedelta(days=-9000)])
    ago = dice.choice([days for days in range(1, DAYS) if days not in QUIET_DAYS_AGO])
    ago = dice.choice([ago, dice.choice(BUSY_DAYS_AGO)])
    second = dice.choice([0, 86399, dice.randrange(86400), dice.randrange(86400)])
    return now.replace(hour=0, minute=0, second=0) - timedelta(ago, -second)


def _written(dice, moment):
    minutes = dice.choice([0, 0, -480, 330, 765])
    return moment.astimezone(timezone(timedelta(minutes=minutes))).isoformat()


def _event(dice, now):
    installation = int(dice.paretovariate(0.4)) % 80
    is_error = dice.random() < 0.15
    properties = {
        "module": dice.choice(["session", "session", "router", "memory"]),
        "ownerModule": dice.choice(["session", "always_on", None]),
        "executionKind": dice.choice(["user_session", "subagent", None]),
        "phase": dice.choice(["discovery", "apply", None]),
        "loopStage": dice.choice(LOOP_STAGES),
        "toolName": dice.choice(["bash", "Read", None]),
    }
    if is_error:
        properties["errorCategory"] = dice.choice(["loop_error", "runtime_error"])
        properties["code"] = dice.choice(["ECONNRESET", 'odd "[code]"', "[1]", None])
    else:
        properties["outcome"] = dice.choice(["success", "success", "failed", "denied", None])
        properties |= _details(dice)
    return bodies.event(
        eventId=f"event-{dice.getrandbits(64)}",
        eventName="error_occurred" if is_error else "feature_used",
        occurredAt=_written(dice, _moment(dice, now)),
        installationId=f"installation-{installation}",
        instanceId=dice.choice(["same-container", f"instance-{installation}-{dice.randrange(2)}"]),
        sessionId=dice.choice([None, f"{dice.randrange(600):024x}", f"{installation:024x}"]),
        appVersion=dice.choice(["1.4.0", "1.5.0", None]),
        commitHash=dice.choice(["4f2a9c1", "77b0e3d"]),
        deploymentMode=dice.choice(["docker", "source"]),
        platform=dice.choice(["linux", "darwin"]),
        properties=properties,
    )


def _details(dice):
    """What the contract keeps of a feature_used event, and not of an error."""
    return {
        "provider": dice.choice(["local", "hosted", None]),
        "model": dice.choice(["example/large-2", "example/Small-1", "tiny", None]),
        "providerBaseUrl": dice.choice(["https://models.example.com/v1", None]),
        "durationMs": dice.choice([dice.randrange(900), dice.randrange(99) / 4, "slow", None]),
        "cached": dice.choice([True, False, None]),
        "usage": dice.choice([{"steps": dice.randrange(-1, 4)}, "none", None]),
    }


def _add_install(traffic, dice):
    began = _moment(dice, traffic.now)
    ended = began + timedelta(seconds=dice.randrange(1, 900))
    run = {
        "install_id": str(uuid.UUID(int=dice.getrandbits(128))),
        "machine_id": f"sha256:{dice.randrange(40):064x}",
        "is_test": dice.random() < 0.1,
        "agent": bodies.agent(
            version=dice.choice(["0.5.112", "0.5.167"]),
            channel=dice.choice(["stable", "beta"]),
            os_version=dice.choice(["6.8", "6.12"]),
            os=dice.choice(["linux", "Linux", "darwin", "windows"]),
            arch=dice.choice(["arm64", "aarch64", "x86_64"]),
        ),
    }
    traffic.countries[run["install_id"]] = dice.choice(["DE", "BR", None])
    method = dice.choice(["curl", "curl", "tf", "terraform", "github-actions"])
    end = dice.choice(["completed", "completed", "failed", None])
    beacons = []
    if dice.random() < 0.85:
        beacons.append({"sent_at": _written(dice, began)})
    if end:
        beacons.append(
            {
                "sent_at": _written(dice, ended),
                "outcome": end,
                "duration_ms": dice.randrange(10**6),
                "failure_step": dice.choice(["deploy", "init", None]),
                "failure_class": dice.choice(["exit_1", "exit_130"]),
            }
        )
    traffic.beacons += [bodies.beacon(**run, install_method=method, **own) for own in beacons]
    steps = STEPS[: dice.randrange(len(STEPS) + 1)] + dice.choice([(), (), ("completed",)])
    events = [
        bodies.install_event(
            t=_written(dice, dice.choice([began, ended])),
            name=f"install.{step}",
            props=_install_props(dice, step),
        )
        for step in steps
    ]
    if dice.random() < 0.2:  # the runtime's event, which has an install id of its own or this one
        alive = bodies.install_event(t=_written(dice, ended), name="heartbeat.daily", props={})
        if dice.random() < 0.5:
            events.append(alive)
        else:
            own_run = run | {"install_id": str(uuid.UUID(int=dice.getrandbits(128)))}
            traffic.countries[own_run["install_id"]] = None
            traffic.batches.append(bodies.batch(**own_run, sent_at=alive["t"], events=[alive]))
    if events:
        traffic.batches.append(bodies.batch(**run, sent_at=_written(dice, ended), events=events))


def _install_props(dice, step):
    match step:
        case "pack_selected":
            return {"pack": dice.choice(["basic", "full"]), "profile": dice.choice(["lean", None])}
        case "method_selected":
            return {"method": dice.choice(["cfn", "tf"]), "region": dice.choice(["eu-1", "us-2"])}
        case "deploy_completed":
            return {"duration_ms": dice.randrange(5000)}
    return {}


def _ping(dice):
    emitter = dice.choice(
        [
            {"sdk": dice.choice(["python", "go"])},
            {"telemetry_type": "plugin", "sdk": "codex-plugin"},
            {"telemetry_type": "platform", "sdk": "", "component": "agent"}
            | {"edition": dice.choice(["community", "enterprise"])},
        ]
    )
    return bodies.ping(
        **emitter,
        sdk_version=dice.choice(["9.1.0", "9.2.0"]),
        instance_id=dice.choice(["unknown", None, *[f"machine-{dice.randrange(60)}"] * 4]),
        stream=dice.choice(["heartbeat", "heartbeat", "sandbox", None]),
        os=dice.choice(["linux", "Linux", "macos", "darwin", "win32"]),
        arch=dice.choice(["x64", "amd64", "aarch64", "arm64"]),
        runtime_version=dice.choice(["3.11.7", "python 3.11.7", "go1.22"]),
        platform_version=dice.choice(["7.9.0", "7.10.0", None]),
        features=dice.sample(["policies", "audit", "mcp"], dice.randrange(3)),
        deployment_mode=dice.choice(["self_hosted", "community_saas"]),
        endpoint_type=dice.choice(["remote", None]),
        license_tier=dice.choice(["Community", "Enterprise", None]),
        environment_class=dice.choice(["kubernetes", None]),
    )
