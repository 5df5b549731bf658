"""Who gets into the admin listener, and how a session begins and ends."""

import ssl
from contextlib import closing
from http.client import HTTPSConnection
from urllib.parse import urlsplit

import pytest
import trustme

from tallygate.v1 import admin_pb2
from tallygate_server.dashboard.app import make_app
from tallygate_server.settings import Settings
from tests.dashboard.visiting import cookie_of, sign_in, submit_token, text_of, visit, with_cookie
from tests.harness import databases
from tests.harness.gateway import bearer, request
from tests.harness.processes import eventually, tallygate

OPEN = {"/login", "/logout", "/static/{name}"}
ROUTES = [
    (route.method, route.resource.canonical)
    for route in make_app(Settings(), cores=None).router.routes()
]


def revoke(gateway, made):
    gateway.admin.RevokeToken(admin_pb2.RevokeTokenRequest(id=made.token.id), **gateway.as_admin)


@pytest.fixture(scope="module")
def secrets(filled):
    revoked = filled.create_token("read")
    revoke(filled, revoked)
    return {
        "read": filled.create_token("read").secret,
        "missing": "",
        "unknown": "tga_" + "0" * 64,
        "not ASCII": "t\xf6ken",
        "revoked": revoked.secret,
        "under-scoped": filled.create_token("ingest", "bridge").secret,
        "sign-in code": filled.sign_in_link.partition("code=")[2],
    }


def test_every_route_on_the_open_list_exists():
    assert {path for _, path in ROUTES} > OPEN


@pytest.mark.parametrize("carry", [lambda secret: dict(bearer(secret)), with_cookie])
@pytest.mark.parametrize(("method", "path"), [route for route in ROUTES if route[1] not in OPEN])
def test_every_other_route_takes_only_a_live_read_token(filled, secrets, method, path, carry):
    target = path.format(name="installs")
    if path in ("/events", "/event"):
        target += "?app=frob&name=build"
    statuses = {
        kind: request(filled.admin_url, method, target, headers=carry(secret)).status
        for kind, secret in secrets.items()
    }
    assert statuses == {
        "read": 200,
        "missing": 401,
        "unknown": 401,
        "not ASCII": 401,
        "revoked": 401,
        "under-scoped": 403,
        "sign-in code": 403,
    }


@pytest.mark.parametrize(
    ("kind", "status", "advice"),
    [
        ("missing", 401, "unknown, expired or revoked"),
        ("revoked", 401, "unknown, expired or revoked"),
        ("not ASCII", 401, "unknown, expired or revoked"),
        ("under-scoped", 403, "lacks the scope read"),
    ],
)
def test_the_form_opens_no_session_for_a_bad_token(filled, secrets, kind, status, advice):
    reply = submit_token(filled, secrets[kind])
    assert (reply.status, reply.headers["Set-Cookie"]) == (status, None)
    assert advice in text_of(reply)


def test_the_cookie_holds_a_session_and_is_hidden_from_scripts_and_other_sites(filled, secrets):
    cookie = cookie_of(submit_token(filled, f" {secrets['read']}\n"))
    assert (cookie["httponly"], cookie["samesite"], cookie["secure"]) == (True, "Lax", "")
    assert cookie["max-age"] == str(7 * 24 * 3600)
    assert cookie.value != secrets["read"]
    assert visit(filled, "/", with_cookie(cookie.value)).status == 200


def test_a_sign_in_proxys_bearer_token_does_not_override_the_cookie(filled, secrets):
    visitor = sign_in(filled, filled.token)
    assert visit(filled, "/", visitor | {"Authorization": "Bearer eyJhbGc.e30.c2ln"}).status == 200
    ours = {"Authorization": f"Bearer {secrets['under-scoped']}"}
    assert visit(filled, "/", visitor | ours).status == 403


def test_a_session_cannot_renew_itself(filled):
    session = cookie_of(submit_token(filled, filled.token)).value
    assert submit_token(filled, session).status == 403


@pytest.mark.parametrize("header", [{"X-Forwarded-Proto": "https"}, {"Forwarded": "proto=https"}])
def test_the_cookie_is_secure_behind_an_https_proxy(filled, header):
    assert cookie_of(submit_token(filled, filled.token, header))["secure"]


def test_under_tls_the_link_is_https_and_the_cookie_secure(start_gateway, tmp_path):
    authority = trustme.CA()
    files = {name: tmp_path / f"{name}.pem" for name in ("tls_ca", "tls_cert", "tls_key")}
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(files["tls_ca"])
    issued.cert_chain_pems[0].write_to_path(files["tls_cert"])
    issued.private_key_pem.write_to_path(files["tls_key"])
    gateway = start_gateway(**files)
    client = {name: gateway.settings[name] for name in ("grpc", "admin", "data_dir", "tls_ca")}
    link = urlsplit(tallygate("dashboard", **client).stdout.strip())
    assert link.scheme == "https"
    context = ssl.create_default_context(cafile=files["tls_ca"])
    with closing(HTTPSConnection(link.netloc, context=context, timeout=60)) as connection:
        connection.request("GET", f"{link.path}?{link.query}")
        assert cookie_of(connection.getresponse())["secure"]


def test_the_dashboard_command_prints_a_fresh_link_that_works_twice(filled):
    link = filled.cli("dashboard").stdout.strip()
    assert link != filled.sign_in_link
    for _ in range(2):
        reply = visit(filled, link.removeprefix(filled.admin_url))
        assert (reply.status, reply.headers["Location"]) == (303, "./")
        assert visit(filled, "/", with_cookie(cookie_of(reply).value)).status == 200


def test_a_stale_link_says_how_to_get_another(filled):
    reply = visit(filled, "/login?code=tgc_0")
    assert reply.status == 401
    assert "Run tallygate dashboard for a new one" in text_of(reply)


@pytest.mark.parametrize(
    ("wanted", "reached"),
    [
        ("/installs?range=7d&os=linux", "/installs?range=7d&os=linux"),
        ("https://example.invalid/", "/"),
        ("//example.invalid/", "/"),
        ("/\\example.invalid", "/"),
        ("/?a=\r\nSet-Cookie: a=b", "/"),
    ],
)
def test_signing_in_leads_only_to_our_own_pages(filled, wanted, reached):
    assert submit_token(filled, filled.token, next=wanted).headers["Location"] == f".{reached}"


@pytest.mark.parametrize("path", ["/login", "/logout"])
@pytest.mark.parametrize("site", ["cross-site", "same-site"])
def test_a_form_from_another_site_changes_no_session(filled, path, site):
    visitor = sign_in(filled, filled.token)
    form = f"token={filled.token}".encode()
    reply = request(filled.admin_url, "POST", path, form, visitor | {"Sec-Fetch-Site": site})
    assert (reply.status, reply.headers["Set-Cookie"]) == (400, None)
    assert visit(filled, "/", visitor).status == 200


def test_signing_out_ends_that_session_and_no_other(filled):
    leaving, staying = sign_in(filled, filled.token), sign_in(filled, filled.token)
    for _ in range(2):
        reply = request(filled.admin_url, "POST", "/logout", b"", leaving)
        assert (reply.status, cookie_of(reply)["max-age"]) == (303, "0")
    assert [visit(filled, "/", who).status for who in (leaving, staying)] == [401, 200]


def test_revoking_a_token_ends_its_sessions(filled):
    made = filled.create_token("read")
    visitor = sign_in(filled, made.secret)
    revoke(filled, made)
    assert visit(filled, "/", visitor).status == 401


@pytest.mark.parametrize("path", ["/usage", "/api/reports/installs?format=csv"])
def test_an_expired_session_is_asked_to_sign_in_again(filled, path):
    visitor = sign_in(filled, filled.token) | {"Accept": "text/html"}
    expire = "UPDATE tokens SET expires_at = created_at WHERE kind = 'session'"
    databases.run_sql(databases.url_of(filled), expire)
    eventually(lambda: visit(filled, path, visitor).status == 401)
    assert "Your session has ended. Sign in again." in text_of(visit(filled, path, visitor))
