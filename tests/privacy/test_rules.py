"""The rules themselves, with no gateway around them."""

import dataclasses
import hmac
import json
import re
from functools import partial
from pathlib import Path
from re import _parser

import pytest

from tallygate_server.core.kinds.lowkey import BatchRules
from tallygate_server.core.privacy import Change, Privacy
from tallygate_server.core.privacy.scrubbing import rulebook, scrubber, shapes
from tests.harness import bodies
from tests.privacy import rates

ROOT = Path(__file__).parents[2]
PRIVACY = rates.POLICY.privacy
MEBIBYTE = 1024 * 1024


def scrubbed(members, privacy=PRIVACY):
    changes = []
    return privacy.properties(members, "props", changes), [change[:2] for change in changes]


@pytest.mark.parametrize("store", rates.WAYS)
@pytest.mark.parametrize("file", rates.SETS, ids=lambda file: file.stem)
def test_no_more_cases_are_misjudged_than_are_marked(file, store):
    kept, lost = rates.misjudged(rates.cases(file), store)
    assert [case for case in kept + lost if not case.get("known_miss")] == []


@pytest.mark.parametrize("key", ["api_key", "apiKey", "APIKEY", "X-Api-Key", "my.api.keys"])
def test_a_key_is_known_in_any_spelling(key):
    assert scrubbed({key: "x"}) == ({}, [(f"props.{key}", "credential")])


def test_counts_and_flags_are_spared_but_not_an_account_number():
    spared = {"maxTokens": 5, "fileCount": 2, "isRoot": True, "tokens": {"in": 1}, "users": 3}
    assert scrubbed(spared | {"account": 111122223333, "user": {"id": 7}})[0] == spared


@pytest.mark.parametrize("value", ["ada@example.com", "https://u:pw@h.test", 2**63, float("nan")])
def test_a_key_that_was_seen_before_gets_the_same_verdict(value):
    privacy = Privacy(str)
    first, second = (scrubbed({"detail": value}, privacy) for _ in range(2))
    assert first == second
    assert first[1]


def test_a_name_beside_a_value_is_its_key():
    headers = [{"name": "Cookie", "value": "a"}, {"name": "Accept", "value": "b"}]
    assert scrubbed({"headers": headers})[0] == {"headers": [{"name": "Cookie"}, headers[1]]}


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        ("https://u:pw@h.test/a?q=my rash#f", "https://h.test/a"),
        ("see redis://:pw@h:1/0 and http://u@i/b", "see redis://h:1/0 and http://i/b"),
        ("jdbc:sqlserver://h:1433;password=pw", "jdbc:sqlserver://h:1433"),
        ("postgres://u:pa/ss@h.test", None),
        ("postgres://u:pa/ss@h", None),
        ("u:pw@proxy.test:3128", None),
        ("https://203.0.113.9/v1?a=b", None),
    ],
)
def test_a_url_keeps_scheme_host_and_path_if_those_are_clean(sent, kept):
    assert scrubbed({"detail": sent})[0].get("detail") == kept


def test_an_operator_drops_keys_and_exempts_them_from_the_key_rules_alone():
    privacy = Privacy(str, drop_keys=["seat_no"], exempt_keys=["query", "user"])
    sent = {"a": {"SeatNo": 4}, "Query": "by_date", "user": "ada@example.com", "userId": "7"}
    assert scrubbed(sent, privacy) == (
        {"a": {}, "Query": "by_date"},
        [("props.a.SeatNo", "operator"), ("props.user", "email"), ("props.userId", "person")],
    )


@pytest.mark.parametrize(
    "key",
    ["ada@example.com", "/home/ada", "Ada's password", "password_4155550100", "p" * 99 + "Token"],
)
def test_a_key_that_could_be_private_is_not_named(key):
    kept, ((field, _),) = scrubbed({key: "x"})
    assert (kept, field) == ({}, "props.(withheld)")


def test_an_item_names_few_fields_however_many_it_loses():
    _, changes = scrubbed({f"k{n}": "ada@example.com" for n in range(500)})
    assert len(changes) == 25
    assert changes[-1] == ("props.(other)", "email")


@pytest.mark.parametrize("secret", ["ada.lovelace@example.com", "203.0.113.57", "ghp_" + "A1" * 18])
@pytest.mark.parametrize("tail", [0, MEBIBYTE])
def test_a_cut_leaves_no_half_of_a_secret(secret, tail):
    for start in range(100, 128):
        text = f"{'x' * start} {secret} {'y' * tail}"
        assert PRIVACY.text(text, "step", []) is None


def test_the_end_of_the_scan_leaves_no_half_of_a_secret():
    assert PRIVACY.text(f"https://ada:{'s' * 5000}@example.com", "step", []) is None
    for length in range(1100, 1160):  # what follows a long password moves up into the kept part
        kept = PRIVACY.text(f"https://u:{'s' * length}@h ada.lovelace@example.com", "step", [])
        assert "ada" not in (kept or "")


def test_a_long_field_is_cut_and_never_scanned_whole(monkeypatch):
    scanned, scan = [], shapes.scrubbed
    monkeypatch.setattr(shapes, "scrubbed", lambda *call: scanned.append(call[0]) or scan(*call))
    changes = []
    assert PRIVACY.text("1.x" * MEBIBYTE, "appVersion", changes) == ("1.x" * 50)[:128]
    assert changes == [Change("appVersion", "too_long")]
    assert scrubbed({"a": "z" * MEBIBYTE, "z" * MEBIBYTE: 1})[0] == {}
    props = {f"k{n}": f"{n} " * 100 for n in range(400)}
    rates.judge_batch(bodies.batch(events=[bodies.install_event(props=props)]))
    assert 0 < sum(map(len, scanned)) < 20_000


def repeats(tree):
    if isinstance(tree, tuple) and tree and tree[0] in (_parser.MAX_REPEAT, _parser.MIN_REPEAT):
        yield tree[1][1]
    if isinstance(tree, tuple | list | _parser.SubPattern):
        for branch in tree:
            yield from repeats(branch)


def test_every_repeat_in_the_rules_has_a_bound_so_that_a_search_is_linear():
    book = rulebook.rulebook()
    patterns = [rule.pattern for rule in book.shapes] + [r.when for r in book.keys if r.when]
    bounds = [n for each in patterns for n in repeats(_parser.parse(each.pattern, each.flags))]
    assert 100 <= max(bounds) <= 255


def test_the_privacy_page_lists_every_rule():
    book, page = rulebook.rulebook(), (ROOT / "docs/privacy.md").read_text()
    assert {rule.name for rule in [*book.keys, *book.shapes]} <= set(re.findall(r"`(\w+)`", page))


def test_the_gateway_and_the_emitter_have_one_source():
    assert Path(scrubber.__file__).samefile(
        ROOT / "client/src/tallygate_emit/_scrubbing/scrubber.py"
    )


def test_every_prop_that_lowkeys_contract_names_survives():
    props = {"method": "cfn", "pack": "openclaw", "profile": "builder", "region": "us-east-1"}
    props |= {"duration_ms": 7, "instance_id": "i-0abc", "exit_code": 1, "step": "deploy the stack"}
    assert {key: rates.as_lowkey_prop(key, value) for key, value in props.items()} == props


@pytest.mark.parametrize("key", ["phase", "provider", "model", "code", "toolName"])
def test_every_property_that_the_analytics_contract_names_survives(key):
    assert rates.as_analytics_property(key, "Some Plain Words") == "Some Plain Words"


# As commit 934ee50 computed them.
RELEASED_BATCH_IDS = {
    "v112-ok-3-ingest.json": "9cbff37ccd778cf85f7e9b05",
    "v113-noprops-3-ingest.json": "4733dd91adadb4f875a84016",
    "v117-ok-3-ingest.json": "34185017f4e46016b53152e8",
    "v167-fail-3-ingest.json": "812eed5b37bb4ea23b3ed615",
    "v167-ok-3-ingest.json": "8ac317bc39b6c1c8db535efd",
    "v167-windows-3-ingest.json": "47a8b968ce21819ad26ed345",
}


@pytest.mark.parametrize(("name", "batch_id"), RELEASED_BATCH_IDS.items())
def test_a_real_batch_keeps_the_key_that_the_first_release_gave_it(name, batch_id):
    body = json.loads((ROOT / "tests/fixtures/lowkey" / name).read_text())
    rows = [verdict.row for verdict in rates.judge_batch(body) if type(verdict.row) is dict]
    assert {row["batch_id"] for row in rows} == {batch_id}


def test_a_batch_that_lost_a_value_has_a_key_that_cannot_be_guessed():
    def key(secret, **props):
        policy = dataclasses.replace(rates.POLICY, keyed_hash=partial(hashed, secret))
        sent = body | {"events": [event | {"props": props}]}
        return rates.judge_batch(sent, BatchRules(policy))[0].row["batch_id"]

    def hashed(secret, text):
        return hmac.new(secret, text.encode(), "sha256").hexdigest()

    body, event = bodies.batch(), bodies.install_event()
    assert key(b"a", message="no", n=1) == key(b"a", n=1, message="no")
    assert key(b"a", message="no") not in (key(b"b", message="no"), key(b"a", message="yes"))
