"""Whatever is sent: never a 5xx, and the outcomes add up to the items."""

import json
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallygate_server.facade.protocols.sigv4 import sign
from tests.harness import bodies
from tests.harness.arbitrary import ABSENT, JSON, SEEDED, TEXT, mutated, places
from tests.harness.gateway import BRIDGE_KEY_ID, BRIDGE_SECRET
from tests.harness.processes import eventually


def _ping():
    optional = ("stream", "component", "occurred_at", "license_tier", "edition")
    return bodies.ping(features=["hooks:1"], **dict.fromkeys(optional))


def _events():
    own = bodies.properties(providerBaseUrl="https://a/b", code="E1", phase="x", open={"n": [1]})
    return [bodies.event(sessionId="a" * 24, properties=own), bodies.event()]


ROUTES = {
    "/v1/ping": ("pings", _ping),
    "/v1/ping/internal": ("synthetic", lambda: bodies.synthetic_ping(stream="", os="linux")),
    "/v1/install": ("installs", lambda: bodies.beacon(outcome="failed", failure_step="init")),
    "/v1/ingest": ("install-events", lambda: bodies.batch(events=[bodies.install_event()] * 2)),
    "/collect": ("analytics", _events),
}


class Ledger:
    """Sends bodies to one route, and holds its answers against the core's own counts."""

    def __init__(self, gateway, route):
        self._gateway, self._route = gateway, route
        self._rows_before, self._counts_before = self._rows(), self._counts()
        self._items = self._accepted = 0

    def send(self, document):
        body, headers = json.dumps(document).encode(), {"host": self._gateway.settings["http"]}
        signed = sign(BRIDGE_KEY_ID, BRIDGE_SECRET, "us-east-1", self._route, headers, body)
        reply = self._gateway.post(self._route, body, signed)
        assert reply.status in ((400,) if reply.reason else (200, 204))
        self._accepted += not reply.reason
        if self._route == "/collect":
            assert (reply.status == 200) == isinstance(document, list)
        if self._route == "/collect" and reply.status == 200:
            answer = reply.json()
            assert answer["stored"] + answer["duplicate"] + len(answer["rejected"]) == len(document)
            self._items += len(document)
        elif self._route == "/v1/ingest" and reply.reason in (None, "no_valid_events"):
            self._items += len(document["events"])
        else:
            self._items += 1

    def check(self):
        """Returns how many requests were accepted."""
        eventually(lambda: (self._counts() - self._counts_before).total() >= self._items)
        counted = self._counts() - self._counts_before
        assert counted.total() == self._items
        assert counted["stored"] == self._rows() - self._rows_before
        return self._accepted

    def _rows(self):
        return len(self._gateway.export(ROUTES[self._route][0]))

    def _counts(self):
        rows = self._gateway.report("outcomes", by=["outcome"], route=self._route)
        return Counter({row["outcome"]: row["count"] for row in rows})


@pytest.mark.parametrize("route", ROUTES)
def test_arbitrary_json_ends_in_one_outcome_an_item(own_gateway, route):
    ledger = Ledger(own_gateway, route)
    keys = sorted({place[-1] for place in places(ROUTES[route][1]()) if isinstance(place[-1], str)})
    known = st.dictionaries(st.sampled_from(keys), JSON, max_size=4)

    @SEEDED
    @given(JSON | known | st.lists(known, max_size=3))
    def send(document):
        ledger.send(document)

    send()
    ledger.check()


@pytest.mark.parametrize("route", ROUTES)
def test_a_valid_body_with_one_field_changed_ends_in_one_outcome_an_item(own_gateway, route):
    ledger, valid = Ledger(own_gateway, route), ROUTES[route][1]

    @SEEDED
    @given(st.sampled_from(list(places(valid()))), st.just(ABSENT) | TEXT | JSON)
    def send(place, value):
        ledger.send(mutated(valid(), place, value))

    send()
    assert ledger.check() > 0


@pytest.mark.parametrize("route", [route for route in ROUTES if "internal" not in route])
def test_null_is_the_same_as_absent_in_every_field(own_gateway, route):
    kind, valid = ROUTES[route]

    def verdict(place, value):
        reply = own_gateway.post(route, mutated(valid(), place, value))
        return reply.status, reply.reason, reply.body if kind == "analytics" else None

    for place in places(valid()):
        if isinstance(place[-1], str):
            assert verdict(place, None) == verdict(place, ABSENT), place
