"""No path, prompt or credential in an analytics event reaches its row, by either way in."""

import pytest

from tests.harness.bodies import event, properties
from tests.ingest.ways import EVENT, both_ways

PATH_KEYS = """
    path cwd root dir directory file projectRoot file_name workdir filePath FILE_PATH filename
    homeDir working-directory files configPATH rootdir
"""
PLAIN_KEYS = "profile userProfile profile_name direction redirect runId subtitle"
PATHS = [
    "/home/a",
    "/tmp",
    "see /etc/x",
    "open('/var/x')",
    "cwd=/srv/app",
    "查看/home/a",
    "C:\\a",
    "c:/Users/a",
    "failed in D:\\work",
    "\\\\host\\a",
    "~/a",
    "~\\a",
    "../a",
    "file://",
    "FILE:///home/a",
    "https://example.com then /home/a",
    "<file>/home/a/b</file>",
    "error in </home/a/b.ts>",
]
PLAIN_TEXTS = [
    "openai/gpt-4o",
    "https://example.com/home/a",
    "see http://localhost:11434/v1",
    "and/or",
    "1 / 2",
    "2026/06/01",
    "application/json",
    "@cf/meta/llama-3",
    "<b>bold</b>",
    "File memory extraction",
]


def stored_properties(gateway, name="feature_used", **sent):
    body = event(eventName=name, properties=properties(**sent))
    return both_ways(gateway, EVENT, body).row["properties"]


def at_every_depth(members):
    return members | {"inner": members | {"list": [members]}}


def test_a_key_that_names_a_path_is_dropped_at_any_depth(gateway):
    plain = dict.fromkeys(PLAIN_KEYS.split(), "x")
    sent = at_every_depth(plain | dict.fromkeys(PATH_KEYS.split(), "x"))
    assert stored_properties(gateway, **sent) == properties(**at_every_depth(plain))


def test_prompts_messages_and_stacks_are_dropped_at_any_depth(gateway):
    sent = at_every_depth({"title": "Plan my trip", "message": "no", "Stack": "at f", "n": 1})
    assert stored_properties(gateway, **sent) == properties(**at_every_depth({"n": 1}))


@pytest.mark.parametrize("text", PATHS)
def test_a_path_is_dropped_wherever_it_stands(gateway, text):
    sent = at_every_depth(
        {"detail": text, "tags": ["ok", text], text: 1, "model": text, "code": text}
    )
    assert stored_properties(gateway, **sent) == properties(**at_every_depth({"tags": ["ok"]}))


@pytest.mark.parametrize("text", PLAIN_TEXTS)
def test_a_slash_alone_makes_no_path(gateway, text):
    sent = at_every_depth({"detail": text, "model": text})
    assert stored_properties(gateway, **sent) == properties(**sent)


@pytest.mark.parametrize(
    ("url", "kept"),
    [
        ("https://u:pw@llm.example.com:8443/v1?key=k#f", "https://llm.example.com:8443/v1"),
        ("HTTP://u:p@w@[::1]:11434/", "http://[::1]:11434/"),
        ("https://llm.example.com:8443/v1?to=a@b", "https://llm.example.com:8443/v1"),
        ("https://llm.example.com:8443/run/@cf/m",) * 2,
        ("https://u:pw/x@llm.example.com", None),
        ("https://u:12/x@llm.example.com", None),
        ("https://u:/pw@llm.example.com", None),
        ("https://u:12#x@llm.example.com/v1", None),
        ("https://u:12?x@llm.example.com/v1", None),
        ("ftp://llm.example.com", None),
        ("file:///home/a", None),
        ("llm.example.com/v1", None),
        ("https://[::1", None),
    ],
)
def test_a_provider_url_keeps_only_scheme_host_port_and_path(gateway, url, kept):
    expected = at_every_depth({"providerBaseUrl": kept} if kept else {})
    sent = at_every_depth({"providerBaseUrl": url})
    assert stored_properties(gateway, **sent) == properties(**expected)


def test_a_url_in_any_property_loses_its_password(gateway):
    stored = stored_properties(gateway, proxy="socks5://u:pw@proxy:1080", provider="http://u:pw@h")
    assert stored == properties(proxy="socks5://proxy:1080", provider="http://h")


def test_an_error_keeps_its_classification_and_nothing_else(gateway):
    classification = {
        "module": "ui",
        "ownerModule": "session",
        "executionKind": "user_session",
        "phase": "apply",
        "loopStage": "tool_call",
        "errorCategory": "tool_runtime_error",
        "code": "ENOENT",
        "toolName": "read_file",
    }
    others = {"message": "no", "stack": "at f", "model": "m", "attempt": 2, "outcome": "failed"}
    assert (
        stored_properties(gateway, "error_occurred", **classification, **others) == classification
    )


def test_the_removed_project_fields_are_ignored(gateway):
    body = event(projectPath="/home/a/app", projectCommitHash="c0ffee-of-the-project")
    row = str(both_ways(gateway, EVENT, body).row)
    assert "/home/a" not in row
    assert "of-the-project" not in row
