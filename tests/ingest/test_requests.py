"""What holds on every public POST route: paths, encodings, limits and the shape of a refusal."""

import gzip
import http.client
import json
import zlib
from contextlib import closing
from typing import NamedTuple

import pytest

from tests.harness import bodies

# Reading a request is the facade's work, and the same whatever the database.
pytestmark = pytest.mark.parametrize("database_server", ["sqlite"], indirect=True)

TEXT = "naïve €"


class Route(NamedTuple):
    path: str
    kind: str
    success: int
    limit: int

    def document(self, mark, text, **more):
        """A valid body with `text` in a descriptive field, to be found again by `mark`."""
        if self.kind == "pings":
            return bodies.ping(instance_id=mark, os=text, **more)
        if self.kind == "analytics":
            return [bodies.event(instanceId=mark, platform=text, **more)]
        make = bodies.beacon if self.kind == "installs" else bodies.batch
        return make(install_id=mark, agent=bodies.agent(os=text), **more)

    def texts(self, gateway, mark):
        column = {"pings": "os", "analytics": "platform"}.get(self.kind, "agent_os")
        return [row[column] for row in gateway.export(self.kind) if mark in row.values()]


class Sample:
    def __init__(self, gateway, route):
        self.gateway, self.route, self.mark = gateway, route, bodies.new_id()

    def json(self, text=TEXT, **more):
        return json.dumps(self.route.document(self.mark, text, **more), ensure_ascii=False)

    def post(self, body, headers=None):
        return self.gateway.post(self.route.path, body, headers)

    def assert_stored(self, reply, text=TEXT):
        assert reply.status == self.route.success
        assert self.route.texts(self.gateway, self.mark) == [text]

    def assert_refused(self, reply, status, reason, naming=""):
        assert (reply.status, reply.reason) == (status, reason)
        if self.route.success == 204:
            assert reply.body == b""
        else:
            error = reply.json()["error"]
            assert (list(error), error["reason"]) == (["reason", "field", "message"], reason)
            assert naming in error["message"]
        assert self.route.texts(self.gateway, self.mark) == []


@pytest.fixture(
    params=[
        Route("/v1/ping", "pings", 200, 64 * 1024),
        Route("/v1/install", "installs", 204, 262_144),
        Route("/v1/ingest", "install-events", 204, 262_144),
        Route("/collect", "analytics", 200, 4 * 1024 * 1024),
    ],
    ids=lambda route: route.kind,
)
def sample(request, gateway):
    return Sample(gateway, request.param)


def declared(charset):
    return {"Content-Type": f"application/json; charset={charset}"}


def raw_deflate(body):
    return zlib.compress(body, wbits=-zlib.MAX_WBITS)


@pytest.mark.parametrize("spelling", ["/{}", "{}/", "{}?via=proxy"])
def test_a_route_is_served_in_place_never_by_redirect(sample, spelling):
    path = spelling.format(sample.route.path)
    sample.assert_stored(sample.gateway.post(path, sample.json().encode()))


def test_get_on_a_post_route_is_405(sample):
    reply = sample.gateway.get(sample.route.path)
    sample.assert_refused(reply, 405, "method_not_allowed")
    assert reply.headers["Allow"] == "POST"


def test_an_unknown_route_is_404_and_the_known_ones_are_named(gateway):
    reply = gateway.post("/v1/pings", bodies.ping())
    assert (reply.status, reply.reason) == (404, "not_found")
    assert "/v1/ping," in reply.json()["error"]["message"]


@pytest.mark.parametrize(
    ("encoding", "headers"),
    [
        ("utf-8", {}),
        ("utf-8", {"Content-Type": "application/x-www-form-urlencoded"}),
        ("utf-8-sig", {"Content-Type": "text/plain"}),
        ("utf-8-sig", declared("windows-1252")),
        ("utf-16", declared("utf-8")),
        ("utf-16-le", {}),
        ("utf-16-be", declared("UTF-16")),
        ("cp1252", declared('"Windows-1252"')),
    ],
)
def test_a_body_is_json_in_any_marked_or_declared_encoding(sample, encoding, headers):
    sample.assert_stored(sample.post(sample.json().encode(encoding), headers))


def test_half_an_emoji_in_utf_16_costs_only_itself(sample):
    body = sample.json("🙂\ud83d").encode("utf-16", "surrogatepass")
    sample.assert_stored(sample.post(body), "🙂\ufffd")


@pytest.mark.parametrize(
    ("encode", "headers", "naming"),
    [
        (lambda text: text.encode("cp1252"), {}, "UTF-8"),
        (lambda text: text.encode("utf-16")[:-1], {}, "UTF-16"),
        (str.encode, declared("us-ascii"), "ASCII"),
        (str.encode, declared("klingon"), "klingon"),
        (str.encode, {"Content-Encoding": "gzip"}, "gzip"),
        (lambda text: gzip.compress(text.encode())[:-9], {"Content-Encoding": "gzip"}, "gzip"),
    ],
)
def test_undecodable_bytes_are_refused_naming_the_encoding(sample, encode, headers, naming):
    reply = sample.post(encode(sample.json()), headers)
    sample.assert_refused(reply, 400, "undecodable_body", naming)


@pytest.mark.parametrize(
    ("coding", "compress"),
    [("gzip", gzip.compress), ("deflate", zlib.compress), ("Deflate", raw_deflate)],
)
def test_a_compressed_body_is_read(sample, coding, compress):
    body = compress(sample.json().encode())
    sample.assert_stored(sample.post(body, {"Content-Encoding": coding}))


def test_another_compression_is_415(sample):
    reply = sample.post(sample.json().encode(), {"Content-Encoding": "br"})
    sample.assert_refused(reply, 415, "unsupported_encoding", "gzip or deflate")


def test_a_chunked_body_is_read_though_a_character_spans_two_chunks(sample):
    chunks = (bytes([byte]) for byte in sample.json().encode())
    with closing(http.client.HTTPConnection(sample.gateway.settings["http"])) as connection:
        connection.request("POST", sample.route.path, chunks)
        sample.assert_stored(connection.getresponse())


@pytest.mark.parametrize(
    ("pack", "headers"), [(bytes, {}), (gzip.compress, {"Content-Encoding": "gzip"})]
)
def test_a_body_may_fill_its_routes_limit_exactly(sample, pack, headers):
    full = sample.json().encode().ljust(sample.route.limit)
    refused = sample.post(pack(full + b" "), headers)
    sample.assert_refused(refused, 413, "too_large", f"{sample.route.limit:,}")
    sample.assert_stored(sample.post(pack(full), headers))


def test_json_may_nest_32_levels_and_brackets_in_strings_do_not_count(sample):
    def nested(levels):
        levels -= 2 if sample.route.kind == "analytics" else 1
        inner = json.dumps('\\"' + "[{" * 40)
        return sample.json(unknown=json.loads("[" * levels + inner + "]" * levels)).encode()

    sample.assert_refused(sample.post(nested(33)), 400, "too_deep", "32")
    sample.assert_stored(sample.post(nested(32)))


@pytest.mark.parametrize("damage", ["", "{0}{0}", "{0:.50}", "sdk=python"])
def test_what_is_not_json_is_refused_naming_the_place(sample, damage):
    reply = sample.post(damage.format(sample.json()).encode())
    sample.assert_refused(reply, 400, "malformed_json", "line 1, column")


def test_json_of_another_shape_is_refused(sample):
    document = json.loads(sample.json())
    other = document[0] if isinstance(document, list) else [document]
    for body in (other, "text", b"null"):
        sample.assert_refused(sample.post(body), 400, "wrong_type", "the body must be")


def test_an_unknown_key_is_ignored_and_never_stored(sample):
    sample.assert_stored(sample.post(sample.json(hostname="ada-laptop").encode()))
    assert "ada-laptop" not in str(sample.gateway.export(sample.route.kind))
