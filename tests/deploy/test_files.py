"""The files in deploy/ agree with the gateway, as far as that shows without a container engine."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tallygate.v1 import outcome_pb2
from tallygate_server.settings import Settings, load_settings
from tests.harness import bodies
from tests.harness.gateway import ANY_PORTS, Gateway
from tests.harness.manual import ROOT
from tests.harness.processes import Process
from tests.harness.programs import program

DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
ALERTS = (DEPLOY / "alerts.yaml").read_text()


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    return done.returncode, done.stdout + done.stderr


def instruction(pattern):
    return json.loads(re.search(rf"^{pattern} (\[.*\])$", DOCKERFILE, re.MULTILINE)[1])


def test_the_images_command_serves_and_its_health_check_tells(tmp_path, unused_address):
    name, *arguments = instruction("ENTRYPOINT") + instruction("CMD")
    command = [Path(sys.executable).with_name(name)]
    _, option, check = instruction(" +CMD")
    server = Process(tmp_path, *arguments, command=command, data_dir=tmp_path, **ANY_PORTS)

    def status_for(address):
        return run(sys.executable, option, check.replace("127.0.0.1:8080", address))[0]

    try:
        assert status_for(server.places["HTTP"].removeprefix("http://")) == 0
        assert status_for(unused_address) == 1
    finally:
        assert server.stop() == 0


@pytest.mark.parametrize("file", ["Dockerfile", "compose.yaml"])
def test_each_variable_is_a_setting_with_a_usable_value(file):
    given = dict(re.findall(r'(TALLYGATE_\w+)(?:=|: )"?([^"\n]+)', (DEPLOY / file).read_text()))
    names = [variable.removeprefix("TALLYGATE_").lower() for variable in given]
    settings = load_settings(environ=given)
    assert names
    assert [name for name in names if getattr(settings, name) == getattr(Settings(), name)] == []


def test_systemd_accepts_the_unit(tmp_path):
    unit = (DEPLOY / "tallygate.service").read_text()
    installed = unit.replace("/opt/tallygate/bin", os.fspath(Path(sys.executable).parent))
    (file := tmp_path / "tallygate.service").write_text(installed)
    status, remarks = run(program("systemd-analyze"), "verify", file)
    assert (status, [line for line in remarks.splitlines() if "tallygate" in line]) == (0, [])


def test_each_alert_fires_for_its_fault_alone():
    status, printed = run(program("promtool"), "test", "rules", DEPLOY / "alerts.test.yaml")
    assert status == 0, printed
    tested = re.findall(r'alertname="(\w+)"', (DEPLOY / "alerts.test.yaml").read_text())
    assert tested == re.findall(r"alert: (\w+)", ALERTS)


def test_the_alerts_name_only_metrics_labels_and_outcomes_that_exist(tmp_path):
    gateway = Gateway(tmp_path)
    try:
        gateway.post("/collect", [bodies.event(), bodies.event(installationId="")])
        scraped = gateway.get_admin("/metrics").body.decode()
    finally:
        gateway.stop()
    selectors = re.findall(r"\b((?:tallygate|process)_\w+)(\{.*?\})?", ALERTS)
    assert len(selectors) > 9
    for metric, matchers in selectors:
        samples = "".join(re.findall(rf"^{metric}\{{.*", scraped, re.MULTILINE))
        assert samples, metric
        for label, values in re.findall(r'(\w+)[=!~]+"(.*?)"', matchers):
            assert label == "job" or f'{label}="' in samples, (metric, label)
            for value in values.split("|") if label == "outcome" else ():
                is_a_reason = f"REASON_{value.upper()}" in outcome_pb2.Reason.keys()  # noqa: SIM118
                assert is_a_reason or f'outcome="{value}"' in samples, (metric, value)
