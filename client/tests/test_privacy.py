"""What must not leave is gone before an event is sent, and before it is saved."""

import enum
from pathlib import Path

import pytest

from client.tests.support import PATIENT, answer, saved_events
from tallygate_emit import Install, _privacy
from tests.privacy import rates

PATHS = [
    "/home/ada",
    "see /etc/ada",
    r"C:\ada",
    "d:/ada",
    r"\\host\ada",
    "~/ada",
    "../ada",
    "file:///ada",
    Path("ada"),
]
PRIVATE_KEYS = "path cwd projectRoot file_name workdir Directory title Message stack org_id"
HARMLESS = {
    "profile": "a",
    "model": "openai/gpt-4o",
    "docs": "https://example.com/a/b",
    "on": False,
}
REQUIRED = {"module": "session", "loopStage": "module_event"}


class Colour(enum.Enum):
    RED = "red"


@pytest.fixture
def leaving(start_analytics, recorder, state_dir):
    """The properties of an event, which are the same on the wire and on disk."""

    def send(method="feature_used", **properties):
        recorder.default = answer(503)
        getattr(analytics := start_analytics(), method)("session", **properties)
        analytics.close()
        assert saved_events(state_dir) == recorder.events()
        return recorder.events()[0]["properties"]

    return send


def test_paths_and_private_keys_go_at_every_depth(leaving):
    private = dict.fromkeys([*PRIVATE_KEYS.split(), "/home/ada"], "ada")
    private |= {f"v{n}": path for n, path in enumerate([*PATHS, "/ada"])}
    sent = leaving(**private, **HARMLESS, deep=[{"in": private | HARMLESS}, *PATHS, 1])
    assert sent == REQUIRED | HARMLESS | {"deep": [{"in": HARMLESS}, 1]}


@pytest.mark.parametrize("key", ["providerBaseUrl", "provider_base_url"])
@pytest.mark.parametrize(
    ("url", "cleaned"),
    [
        ("https://ada:secret@example.com:8443/v1?key=secret#secret", "https://example.com:8443/v1"),
        ("http://[::1]:11434/v1", "http://[::1]:11434/v1"),
        ("https://ada:12/secret@example.com", None),
        ("https://ada:12?secret@example.com", None),
        ("https://ada:sec/ret@example.com", None),
        ("ftp://example.com", None),
        ("example.com?key=secret", None),
    ],
)
def test_a_providers_url_is_cut_to_its_base(leaving, key, url, cleaned):
    assert leaving(**{key: url}) == REQUIRED | ({"providerBaseUrl": cleaned} if cleaned else {})


@pytest.mark.parametrize(
    ("code", "sent"),
    [("E_RATE", "E_RATE"), (429, "429"), (OSError("ada"), "OSError"), ("no user ada", None)],
)
def test_an_error_is_only_its_classification(leaving, code, sent):
    extra = {"message": "ada", "stack": "ada", "attempt": 2, "phase": {"note": "ada"}}
    expected = REQUIRED | {"errorCategory": "runtime_error", "toolName": "grep"}
    properties = leaving("error_occurred", code=code, tool_name="grep", **extra)
    assert properties == expected | ({"code": sent} if sent else {})


def test_a_value_that_json_cannot_hold_costs_only_itself(leaving):
    loop = {"kept": 1}
    loop["again"] = [loop, loop]
    unfit = {"a": object(), "b": b"x", "c": float("nan"), "d": 2**63, "e": None, "f": "x" * 20_000}
    assert leaving(**unfit, loop=loop, keys={1: 1, (): 2}, colour=Colour.RED, cut="\ud83d") == {
        **REQUIRED,
        "loop": {"kept": 1, "again": []},
        "keys": {"1": 1},
        "colour": "red",
        "cut": "\ufffd",
    }


def test_no_field_of_an_analytics_event_carries_a_path(start_analytics, recorder):
    path = "/home/ada"
    analytics = start_analytics(deployment_mode=path, commit_hash=path, installation_id=path)
    analytics.feature_used(path, path, session=path)
    analytics.error_occurred(path, path, code=path, phase=path)
    assert analytics.flush()
    assert len(recorder.events()) == 2
    assert "home" not in recorder.everything()


def test_an_install_sends_no_path_credential_or_account(recorder):
    private = {f"v{n}": path for n, path in enumerate(PATHS)} | {"account_id": "123456789012"}
    with Install("1", url=recorder.url, method="/home/ada", **PATIENT) as install:
        install.event("command.used", **private, command="/help", db="pg://ada:pw@db", all=private)
        install.step("unpack /home/ada")
        install.fail()
    assert install.flush()
    event = recorder.bodies("/v1/ingest")[0]["events"][1]
    assert event["props"] == {"command": "/help", "db": "pg://db", "all": "{}"}
    assert "home" not in recorder.everything()


@pytest.mark.parametrize("commands", [False, True], ids=["analytics", "install"])
def test_the_gateway_finds_nothing_more_to_strip(commands):
    for case in rates.cases(rates.SETS[0]):
        sent = _privacy.scrubbed({case["key"]: case["value"]}, commands=commands)
        assert rates.POLICY.privacy.properties(sent, "props", [], commands=commands) == sent
