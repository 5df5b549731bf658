"""Arbitrary JSON, and valid documents with one member changed, for the property tests."""

import json

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

ABSENT = object()
SEEDED = settings(
    max_examples=120,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.differing_executors],
)
TEXT = st.text(st.characters(exclude_categories=()), max_size=20) | st.sampled_from(
    [
        *("\0", "\ud83d", " ", "x" * 600, "/home/a", "https://a:b@[", "sha256:", "unknown"),
        *("platform", "synthetic", "failed", "error_occurred", "sandbox"),
        *("0001-01-01T00:00:00+23:59", "9999-12-31T23:59:60-23:59", "1969-12-31T23:59:59.5Z"),
    ]
)
NUMBERS = st.integers() | st.floats() | st.sampled_from([2**63, -(2**63), 10**400, 5e-324])
JSON = st.recursive(
    st.none() | st.booleans() | NUMBERS | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=6,
)


def places(value, above=()):
    """The way to each member of a document, at every depth."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*above, key)
            yield from places(value[key], (*above, key))


def mutated(document, place, value):
    parent = document = json.loads(json.dumps(document))
    for key in place[:-1]:
        parent = parent[key]
    if value is ABSENT:
        del parent[place[-1]]
    else:
        parent[place[-1]] = value
    return document
