"""The server does what `openapi.yaml` says, and the file leaves out no route."""

import re
from contextlib import closing
from urllib.parse import urlsplit

import pytest
import requests
import schemathesis
import yaml
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode, checks

from tallygate.v1 import admin_pb2
from tallygate_server.dashboard.app import make_app
from tallygate_server.facade.protocols import sigv4
from tallygate_server.settings import Settings
from tests.harness.gateway import BRIDGE_KEY_ID, BRIDGE_SECRET, Gateway, request
from tests.harness.manual import ROOT

TEXT = (ROOT / "openapi.yaml").read_text()
PATHS = yaml.safe_load(TEXT)["paths"]
OPERATIONS = [
    (method.upper(), path) for path in PATHS for method in ("get", "post") if method in PATHS[path]
]
ON_ADMIN = {path for path in PATHS if "servers" in PATHS[path]}
APP_KEY = "YOUR-APP-KEY"  # as in the file's examples
CONFORMANCE = [
    checks.not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]


class Caller:
    """Sends schemathesis's cases to a gateway, each with the credential that its route needs."""

    def __init__(self, gateway, session):
        self.gateway, self._session = gateway, session
        session.trust_env = False  # no proxy
        gateway.admin.CreateApp(
            admin_pb2.CreateAppRequest(name="described", key=APP_KEY), **gateway.as_admin
        )
        own = TEXT.replace("http://127.0.0.1:8080", gateway.url)
        own = own.replace("http://127.0.0.1:8081", gateway.admin_url)
        self.schema = schemathesis.openapi.from_dict(
            yaml.safe_load(own.replace("YOUR-TOKEN", gateway.token))
        )

    def status_of(self, case, *, with_credentials=True):
        """Fails unless the answer is as the file describes it."""
        base_url = self.gateway.admin_url if case.path in ON_ADMIN else self.gateway.url
        if with_credentials and isinstance(case.body, dict) and "api_key" in case.body:
            case.body = case.body | {"api_key": APP_KEY}
        auth = self._authorize if with_credentials else None
        self._session.cookies.clear()
        response = case.call(base_url, self._session, auth=auth, allow_redirects=False, timeout=60)
        case.validate_response(response, CONFORMANCE)
        return response.status_code

    def _authorize(self, sent):
        url = urlsplit(sent.url)
        if url.path == "/v1/ping/internal":
            body = sent.body.encode() if isinstance(sent.body, str) else sent.body or b""
            key = (BRIDGE_KEY_ID, BRIDGE_SECRET, "us-east-1")
            sent.headers.update(sigv4.sign(*key, url.path, {"host": url.netloc}, body))
        elif sent.url.startswith(f"{self.gateway.admin_url}/"):
            sent.headers["Authorization"] = f"Bearer {self.gateway.token}"
        else:
            sent.headers.update({"X-App-Key": APP_KEY, "Authorization": f"Bearer {APP_KEY}"})
        return sent


@pytest.fixture(scope="module")
def caller(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("openapi"))
    try:
        with closing(requests.Session()) as session:
            yield Caller(gateway, session)
    finally:
        gateway.stop()


def for_cases(strategy, count, check):
    quiet = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
    seeded = settings(max_examples=count, derandomize=True, phases=[Phase.generate], **quiet)
    seeded(given(case=strategy)(check))()


def test_the_file_is_valid_openapi(caller):
    caller.schema.validate()


def test_the_file_has_every_route_of_the_telemetry_listener(caller):
    listed = caller.gateway.get("/nowhere").json()["error"]["message"]
    served = {
        (method, path)
        for path in re.findall(r"/[^ ,]*", listed)
        for method in request(caller.gateway.url, "PUT", path).headers["Allow"].split(", ")
    }
    assert served == {
        (method, path.replace("{key}", "*")) for method, path in OPERATIONS if path not in ON_ADMIN
    }


def test_the_file_has_every_route_of_the_admin_listener():
    routes = make_app(Settings(), cores=None).router.routes()
    served = {(each.method, each.resource.canonical) for each in routes if each.method != "HEAD"}
    pages = PATHS["/{page}"]["parameters"][0]["schema"]["enum"]
    described = {(method, path) for method, path in OPERATIONS if path in ON_ADMIN}
    assert served == described - {("GET", "/{page}")} | {("GET", f"/{page}") for page in pages}


@pytest.mark.parametrize(("method", "path"), OPERATIONS)
def test_the_example_works_and_needs_a_credential_if_the_file_says_so(caller, method, path):
    operation = caller.schema[path][method]
    is_guarded = "security" in PATHS[path][method.lower()]

    def check(case):
        if case.body and case.media_type == "application/json":
            assert all(body.is_valid(case.body) for body in operation.body if body.examples)
        assert caller.status_of(case) < 400
        assert (caller.status_of(case, with_credentials=False) in (401, 403)) == is_guarded

    examples = operation.get_strategies_from_examples()
    assert examples or not (operation.body or operation.path_parameters)
    for example in examples:
        for_cases(example, 1, check)
    if not examples:
        check(operation.Case())


@pytest.mark.slow
@pytest.mark.parametrize(("method", "path"), OPERATIONS)
def test_generated_requests_are_answered_as_described(caller, method, path):
    operation = caller.schema[path][method]

    def check_valid(case):
        status = caller.status_of(case)
        # No schema can tell which reports, filters and tokens exist, or what protobuf holds.
        if path not in ON_ADMIN and case.media_type != "application/x-protobuf":
            assert status < 300

    def check_invalid(case):
        caller.status_of(case)

    for_cases(operation.as_strategy(), 20, check_valid)
    if operation.body or operation.query:
        for_cases(operation.as_strategy(GenerationMode.NEGATIVE), 10, check_invalid)
