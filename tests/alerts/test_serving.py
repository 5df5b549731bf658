"""Alerts as an operator meets them: `tallygate serve` with a webhook, and `tallygate alerts`."""

import json

import pytest

from tallygate_server.core.alerts.condition import inert
from tests.alerts.receiver import SECRET
from tests.harness import bodies, databases
from tests.harness.gateway import ANY_PORTS
from tests.harness.locks import locked
from tests.harness.processes import eventually, tallygate


def listed(gateway, condition):
    alerts = json.loads(gateway.cli("alerts", "--format", "json").stdout)
    return [(each["state"], each["delivery"]) for each in alerts if each["condition"] == condition]


def test_a_test_is_delivered_or_says_why_not_without_the_url(start_gateway, receiver):
    gateway = start_gateway(alert_webhook=receiver.url, log_level="debug")
    printed = gateway.cli("alerts", "test").stdout
    assert receiver.states("test") == ["test"]
    for status, answer, cause in (
        (404, b"no_service", "answered 404 (no_service)"),
        (500, receiver.url.encode(), "answered 500"),
        (307, b"", "redirects are not followed"),
    ):
        receiver.status, receiver.answer = status, answer
        failed = gateway.cli("alerts", "test", check=False)
        assert (failed.returncode, cause in failed.stderr) == (1, True)
        printed += failed.stderr
    printed += gateway.cli("alerts").stdout + gateway.get_admin("/metrics").body.decode()
    assert SECRET not in printed + gateway.process.log()
    files = (path for path in gateway.data_dir.rglob("*") if path.is_file())
    assert not any(SECRET.encode() in path.read_bytes() for path in files)


def test_without_a_webhook_both_commands_say_so(gateway):
    assert "no alert_webhook set" in gateway.cli("alerts").stdout
    assert "no alert_webhook set" in gateway.cli("alerts", "test", check=False).stderr


@pytest.mark.parametrize("url", ["127.0.0.1/", "ftp://127.0.0.1/", "http://", "http://[::1/"])
def test_a_bad_url_is_refused_without_being_repeated(url, tmp_path):
    webhook = url + (SECRET if url != "http://" else f"/{SECRET}")
    done = tallygate("serve", check=False, data_dir=tmp_path, alert_webhook=webhook, **ANY_PORTS)
    assert (done.returncode, "alert_webhook" in done.stderr) == (1, True)
    assert SECRET not in done.stderr


def test_a_refused_version_is_told_as_text_and_survives_a_restart(start_gateway, receiver):
    gateway = start_gateway(alert_webhook=receiver.url)
    event = bodies.event(eventId="", appVersion="<!channel> @here a.example")
    gateway.post("/collect", [event] * 5)
    eventually(lambda: receiver.states("version_refused"))
    (text,) = (each["text"] for each in receiver.taken if "refused" in each["text"])
    assert not {"<", "@", "&"} & set(text)
    assert "a.example" not in text
    gateway.stop()
    gateway.start()
    assert listed(gateway, "version_refused") == [("firing", "sent")]


@pytest.mark.parametrize(
    ("sent", "shown"),
    [
        ("1.2.3-rc.1+build", "1.2.3-rc.1+build"),
        ("missing_field", "missing_field"),
        ("<https://a.example|here>", "?https???a[.]example?here?"),
        ("*a* _b_ `c` :d: #e\n", "?a? ?b? ?c? ?d? ?e?"),
        ("192.0.2.1", "192[.]0.2.1"),
    ],
)
def test_a_clients_text_can_become_no_mention_link_or_style(sent, shown):
    assert inert(sent) == shown


@pytest.mark.slow
def test_the_spool_alert_goes_out_while_the_database_is_away(start_gateway, receiver):
    gateway = start_gateway(alert_webhook=receiver.url)
    with locked(databases.url_of(gateway)):
        assert gateway.post("/v1/ping", bodies.ping()).status == 200
        eventually(lambda: receiver.states("spool_waiting"), 90)
        eventually(lambda: listed(gateway, "spool_waiting") == [("firing", "sent")])
    eventually(lambda: receiver.states("spool_waiting") == ["firing", "cleared"], 90)
