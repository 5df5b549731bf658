"""Shallow and deep JSON have a decoder each, and no sender may be able to tell."""

import json
import math

import pytest

from tallygate_server.formats import jsontext
from tallygate_server.refusal import Refusal


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1", 1),
        ("1.0", 1.0),
        ("1e2", 100.0),
        ("true", True),
        ("null", None),
        ('"1"', "1"),
        (str(2**64 + 1), 2**64 + 1),
        (str(-(2**63) - 1), -(2**63) - 1),
        ("1e999", math.inf),
        ('"\\ud83d"', "\ufffd"),
        ('{"a":1,"a":2}', {"a": 2}),
    ],
)
def test_a_value_is_read_alike_at_every_depth(text, value):
    for _ in range(jsontext.MAX_DEPTH):
        assert repr(jsontext.parse(text.encode())) == repr(value)
        text, value = f"[{text}]", [value]


def test_a_body_of_many_values_is_read_and_refused_alike(monkeypatch):
    def outcomes():
        for text in (
            '{"a":1,"a":[2.0,"\\ud83d",null,1e999,18446744073709551617]}',
            '{"a":}',
            "[1,",
        ):
            try:
                yield repr(jsontext.parse(f"[[[[[[{text}]]]]]]".encode()))
            except Refusal as refusal:
                yield refusal.message

    usual = list(outcomes())
    monkeypatch.setattr(jsontext, "_SMALL_BYTES", 8)
    monkeypatch.setattr(jsontext, "_MOST_NODES_IN_ONE_CALL", 0)
    assert list(outcomes()) == usual


def test_values_are_limited_and_commas_in_strings_are_none():
    assert len(jsontext.parse(json.dumps(['",['] * jsontext.MAX_NODES).encode())) == 500_000
    with pytest.raises(Refusal, match="over 500,000 values") as refused:
        jsontext.parse(json.dumps([0] * (jsontext.MAX_NODES + 1)).encode())
    assert refused.value.name == "too_large"


def test_escapes_are_read_alike_wherever_a_long_text_is_cut():
    sent, read = r"\\ud83d\ud83d\ude00\ud83d,\"\ude00", '\\ud83d\U0001f600\ufffd,"\ufffd'
    assert jsontext.parse(f'"{sent * 20_000}"'.encode()) == read * 20_000
