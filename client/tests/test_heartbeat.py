"""What a ping holds, and where it goes."""

import platform
import uuid

import pytest

from client.tests.support import PATIENT, answer, drip, hang
from tallygate_emit import Heartbeat


@pytest.fixture
def ping(recorder):
    def send(kind="sdk", name="python", **options):
        heartbeat = Heartbeat(kind, name, "1.2.0", url=recorder.url, **PATIENT | options)
        heartbeat.beat()
        assert heartbeat.flush()
        (sent,) = recorder.bodies("/v1/ping")
        return sent

    return send


@pytest.mark.usefixtures("put_file")
def test_a_plugin_ping_holds_the_contracts_fields_and_nothing_of_the_endpoint(
    ping, recorder, monkeypatch
):
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    recorder.answers["/api/health"] = answer(200, {"status": "ok", "version": "7.8.0"})
    endpoint = recorder.url.replace("//", "//ada:hunter2@") + "/api/?key=hunter2"
    options = {"features": ["hooks:2", "/home/ada/hook"], "license_tier": "Community"}
    sent = ping("plugin", "codex-plugin", endpoint=endpoint, **options)
    assert uuid.UUID(sent.pop("instance_id")).version == 4
    assert sent == {
        "telemetry_type": "plugin",
        "sdk": "codex-plugin",
        "sdk_version": "1.2.0",
        "platform_version": "7.8.0",
        "os": "darwin",
        "arch": "arm64",
        "runtime_version": f"python {platform.python_version()}",
        "deployment_mode": "self_hosted",
        "endpoint_type": "localhost",
        "environment_class": "bare_metal",
        "license_tier": "Community",
        "stream": "heartbeat",
        "features": ["hooks:2"],
    }
    assert "hunter2" not in recorder.everything()


def test_a_platform_ping_has_a_component_and_probes_nothing(ping, recorder):
    sent = ping("platform", "agent", endpoint=recorder.url)
    assert (sent["component"], sent["sdk_version"]) == ("agent", "1.2.0")
    assert not {"sdk", "endpoint_type", "platform_version"} & sent.keys()
    assert recorder.paths() == ["/v1/ping"]


def test_a_sandbox_client_uses_the_sandbox_stream(ping):
    assert ping(sandbox=True)["stream"] == "sandbox"


@pytest.mark.parametrize(
    ("endpoint", "trying", "mode"),
    [
        ("https://eu.try.getaxonflow.com/a", "", "community_saas"),
        ("https://TRY.getaxonflow.com", "", "community_saas"),
        ("https://retry.getaxonflow.com", "", "self_hosted"),
        ("https://try.getaxonflow.com.example.com", "", "self_hosted"),
        ("https://example.com", "1", "community_saas"),
        ("https://example.com", "0", "self_hosted"),
        ("", "", "unknown"),
        ("http://[", "", "unknown"),
    ],
)
def test_deployment_mode(ping, monkeypatch, endpoint, trying, mode):
    monkeypatch.setenv("AXONFLOW_TRY", trying)
    assert ping(endpoint=endpoint)["deployment_mode"] == mode


@pytest.mark.parametrize(
    ("variables", "files", "expected"),
    [
        ({"AWS_LAMBDA_FUNCTION_NAME": "f"}, {".dockerenv": ""}, "lambda"),
        (
            {"AWS_EXECUTION_ENV": "AWS_ECS_FARGATE", "ECS_CONTAINER_METADATA_URI": "x"},
            {},
            "ecs_fargate",
        ),
        ({"AWS_EXECUTION_ENV": "AWS_ECS_EC2"}, {}, "ecs_ec2"),
        ({"ECS_CONTAINER_METADATA_URI_V4": "x"}, {}, "ecs_ec2"),
        ({"KUBERNETES_SERVICE_HOST": "x"}, {".dockerenv": ""}, "kubernetes"),
        ({"container": "podman"}, {}, "container"),
        ({}, {".dockerenv": ""}, "container"),
        ({}, {"run/.containerenv": ""}, "container"),
        ({}, {"proc/1/cgroup": "1:cpu:/docker/4f2a"}, "container"),
        ({}, {"proc/1/cgroup": "0::/init.scope"}, "bare_metal"),
    ],
)
def test_environment_class(ping, monkeypatch, put_file, variables, files, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    for path, text in files.items():
        put_file(path, text)
    assert ping()["environment_class"] == expected


@pytest.mark.parametrize(
    "health",
    [answer(500, {"version": "1"}), answer(200, b"<p>"), answer(200, {"version": {}}), hang, drip],
    ids=["error", "html", "mistyped", "hang", "drip"],
)
def test_a_failed_probe_costs_only_the_platform_version(ping, recorder, health):
    recorder.answers["/health"] = health
    assert "platform_version" not in ping(endpoint=recorder.url)


@pytest.mark.parametrize("kind", ["sdk", "plugin", "platform"])
@pytest.mark.parametrize("word", ["off", " OFF "])
def test_the_opt_out_stops_the_probe_the_ping_and_the_stamp(
    recorder, home, monkeypatch, kind, word
):
    heartbeat = Heartbeat(kind, "python", "1", url=recorder.url, endpoint=recorder.url, **PATIENT)
    monkeypatch.setenv("AXONFLOW_TELEMETRY", word)
    heartbeat.beat()
    assert not heartbeat.flush()
    assert (recorder.requests, home.exists()) == ([], False)


@pytest.mark.parametrize(("name", "value"), [("DO_NOT_TRACK", "1"), ("AXONFLOW_TELEMETRY", "0")])
def test_nothing_else_opts_out(ping, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert ping()["sdk"] == "python"


def test_the_variable_is_a_whole_url_and_outranks_the_caller(recorder, monkeypatch):
    monkeypatch.setenv("AXONFLOW_CHECKPOINT_URL", f"{recorder.url}/elsewhere")
    heartbeat = Heartbeat("sdk", "python", "1", url=recorder.url, **PATIENT)
    heartbeat.beat()
    assert heartbeat.flush()
    assert recorder.paths() == ["/elsewhere"]
