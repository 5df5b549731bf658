"""Shallow and deep JSON have a decoder each, and no sender may be able to tell."""

import math

import pytest

from tallygate_server.formats import jsontext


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
