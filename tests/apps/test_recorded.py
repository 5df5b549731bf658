"""Bodies that real SDKs sent, each in the encoding that it had on the wire."""

import base64
import csv
import gzip
import json
from pathlib import Path
from urllib.parse import urlencode

import pytest

from tests.apps.checks import PRIVATE, private_in_files
from tests.harness import databases
from tests.harness.apps import App
from tests.harness.locks import locked
from tests.harness.processes import eventually

FIXTURES = Path(__file__).parents[1] / "fixtures/apps"
with (FIXTURES / "expected.tsv").open() as table:
    RECORDED = {row["file"]: row for row in csv.DictReader(table, delimiter="\t")}
KEY = "made-up-app-key"


def send(app, name):
    recorded = RECORDED[name]
    body = (FIXTURES / name).read_bytes()
    if name.startswith("posthog"):
        body = body.replace(KEY.encode(), app.key.encode())
    if recorded["content_type"] == "application/grpc":
        assert app.export_logs(body, "grpc") == b""
        return
    if recorded["wire"] == "gzip-unannounced":
        body = gzip.compress(body)
    elif recorded["wire"] == "form-base64":
        body = urlencode({"data": base64.b64encode(body)}).encode()
    headers = {"Content-Type": recorded["content_type"]}
    if recorded["route"] == "/v1/logs":
        headers |= app.headers
    elif recorded["route"].startswith("/i/v1/"):
        headers["Authorization"] = f"Bearer {app.key}"
    assert app.gateway.post(recorded["route"], body, headers).status == 200


@pytest.mark.parametrize("name", RECORDED)
def test_a_body_sent_twice_stores_its_usage_events_once(app, name):
    send(app, name)
    send(app, name)
    stored = app.events()
    assert len(stored) == int(RECORDED[name]["usage_events"])
    assert [value for value in PRIVATE if value in json.dumps(stored)] == []


def test_a_retry_with_a_new_sent_at_and_no_ids_is_stored_once(app):
    send(app, "posthog/python5-retry-first.json")
    send(app, "posthog/python5-retry-second.json")
    assert len(app.events()) == 3


def test_nothing_private_reaches_the_spool_the_database_or_the_log(start_gateway):
    sent = b"".join((FIXTURES / name).read_bytes() for name in RECORDED)
    assert [value for value in PRIVATE if value.encode() not in sent] == []
    gateway = start_gateway(log_level="debug")
    app = App(gateway, key=KEY)
    with locked(databases.url_of(gateway)):
        for name in RECORDED:
            send(app, name)
        spooled = b"".join(path.read_bytes() for path in (gateway.data_dir / "spool").iterdir())
        assert b"command_run" in spooled
        assert private_in_files(gateway) == []
    expected = sum(int(row["usage_events"]) for row in RECORDED.values()) - 3  # one is a retry
    eventually(lambda: len(app.events()) == expected)
    gateway.stop()
    assert private_in_files(gateway) == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "posthog/python8-v1.json",
            {
                "event_id": "01a2a175-83ff-7e7f-93af-ce7c938643ec",
                "installation_id": "install-7f3a",
                "occurred_at": "2026-12-23T05:52:43.007562Z",
                "app_version": "2.4.1",
                "os": "Linux",
                "library": "posthog-python 8.19.1",
                "props": {"command": "build", "seconds": 1.5, "cached": True},
            },
        ),
        (
            "posthog/js200-array-offset.json",
            {
                "installation_id": "01a2a17c-15d8-711c-962f-74abf72ae99f",
                "session_id": "01a2a17c-15c3-7b62-a98a-1cc0b33bffc2",
                "library": "web 1.200.2",
                "props": {"command": "build"},
            },
        ),
        (
            "otlp/node-json-nodesdk-resource.json",
            {
                "installation_id": None,
                "session_id": "sess-01",
                "occurred_at": "2026-12-23T05:52:55.967Z",
                "arch": "amd64",
                "library": "opentelemetry-nodejs 2.12.1",
                "props": {"command": "build", "seconds": 1.5, "files": 12, "cached": True},
            },
        ),
        (
            "otlp/python-http.bin",
            {"installation_id": None, "occurred_at": "2026-12-23T05:55:52.805833Z"},
        ),
    ],
)
def test_an_event_keeps_what_its_sdk_said_of_it(one_app, name, expected):
    send(one_app, name)
    (stored,) = one_app.events(name="command_run")
    assert {key: stored[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("posthog/python5-batch-no-uuid.json", "ValueError"),
        ("posthog/js-exception-form.json", "Error"),
        ("otlp/python-grpc-span-exception.bin", "ValueError"),
    ],
)
def test_an_exception_keeps_its_type_alone(one_app, name, error):
    send(one_app, name)
    assert [(e["error"], e["props"]) for e in one_app.events() if e["error"]] == [(error, {})]
