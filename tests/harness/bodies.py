"""Valid JSON bodies with fresh ids. A keyword replaces the field of that name."""

import secrets
import uuid
from datetime import UTC, datetime


def now():
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def new_id():
    return str(uuid.uuid4())


def ping(**changes):
    return {
        "telemetry_type": "sdk",
        "sdk": "python",
        "sdk_version": "9.2.0",
        "os": "linux",
        "arch": "x86_64",
        "runtime_version": "3.12.4",
        "deployment_mode": "self_hosted",
        "endpoint_type": "localhost",
        "instance_id": new_id(),
    } | changes


def synthetic_ping(**changes):
    return {"telemetry_type": "synthetic", "occurred_at": now(), "instance_id": new_id()} | changes


def agent(**changes):
    return {
        "version": "0.5.167",
        "channel": "stable",
        "os": "linux",
        "arch": "arm64",
        "os_version": "6.8",
    } | changes


def _install_run():
    return {
        "sent_at": now(),
        "install_id": new_id(),
        "machine_id": f"sha256:{secrets.token_hex(32)}",
        "agent": agent(),
        "is_test": False,
    }


def beacon(**changes):
    own = {"install_method": "curl", "outcome": "started", "duration_ms": 0}
    return {"schema": "lowkey.install.v1"} | _install_run() | own | changes


def install_event(**changes):
    return {"t": now(), "name": "install.pack_selected", "props": {"pack": "basic"}} | changes


def batch(**changes):
    own = {"session_id": new_id(), "events": [install_event()]}
    return {"schema": "lowkey.telemetry.v1"} | _install_run() | own | changes


def properties(**changes):
    return {"module": "session", "loopStage": "loop_start", "outcome": "success"} | changes


def event(**changes):
    return {
        "schemaVersion": "analytics.v2",
        "eventId": new_id(),
        "eventName": "feature_used",
        "occurredAt": now(),
        "installationId": secrets.token_hex(12),
        "instanceId": secrets.token_hex(12),
        "deploymentMode": "docker",
        "commitHash": "4f2a9c1",
        "appVersion": "1.4.0",
        "platform": "linux",
        "properties": properties(),
    } | changes
