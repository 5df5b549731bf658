"""`tallygate app`, and the export of one app's events."""

import json
import os
import re
import secrets
import subprocess

import grpc
import pytest

from tallygate.v1 import admin_pb2
from tests.harness.apps import App, native_event
from tests.harness.gateway import bearer
from tests.harness.programs import program

COLUMNS = (
    "app,event_id,name,occurred_at,installation_id,session_id,app_version,os,arch,error,library,"
    "country,props,received_at,day"
)


def test_create_prints_the_key_alone_and_a_curl_line_that_works(one_app):
    gateway, name = one_app.gateway, f"frob-{secrets.token_hex(4)}"
    made = gateway.cli("app", "create", name)
    (key,) = made.stdout.split()
    curl = re.search(r"^  (curl .*\n.*)", made.stderr, re.MULTILINE)[1]
    assert gateway.url in curl
    assert key in curl

    program("curl")
    answer = subprocess.check_output(["sh", "-c", curl], env=os.environ | {"no_proxy": "*"})

    assert json.loads(answer) == {"stored": 1, "duplicate": 0, "rejected": []}
    one_app.send(native_event())
    header, row = gateway.cli("export", "events", "--app", name, "--format=csv").stdout.splitlines()
    assert (header, row.split(",")[0]) == (COLUMNS, name)
    assert re.search(rf"{name} +{key} ", gateway.cli("app", "list").stdout)


def test_the_export_of_a_mistyped_app_is_an_error(one_app):
    done = one_app.gateway.cli("export", "events", "--app", "frbo", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert "there is no app 'frbo'" in done.stderr


def test_a_key_that_clients_already_have_is_adopted(one_app):
    gateway, key = one_app.gateway, f"phc_{secrets.token_hex(20)}"
    assert gateway.cli("app", "create", "adopter", "--key", key).stdout == f"{key}\n"
    gateway.post("/capture/", {"api_key": key, "event": "build"})
    assert len(gateway.export("events", app="adopter")) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("create Frob!", "name must be 1 to 64 of"),
        ("create {name}", "exists already"),
        ("create other --key={key}", "has that key"),
        ("create other --key=short", "key must be 8 to 128 of"),
        ("create other --key=", "--key is empty"),
        ("delete nobody --yes", "no app has that name"),
        ("delete {name}", "To go ahead, add --yes"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(one_app, arguments, cause):
    arguments = arguments.format(name=one_app.name, key=one_app.key).split()
    done = one_app.gateway.cli("app", *arguments, check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert cause in done.stderr
    assert one_app.send(native_event()).status == 200


def test_delete_takes_the_key_and_the_records_of_one_app_and_frees_its_name(app):
    gateway, other, event = app.gateway, App(app.gateway), native_event()
    for each in (app, other):
        each.send(event, native_event(), installation_id="7f3a")

    said = gateway.cli("app", "delete", app.name, "--yes").stdout

    assert said == f"The app {app.name} is deleted, with 2 records.\n"
    assert (len(app.events()), len(other.events())) == (0, 2)
    assert app.send(event).status == 401
    assert app.name not in gateway.cli("app", "list").stdout
    assert App(gateway, app.name).send(event, installation_id="7f3a").json()["stored"] == 1


def test_a_key_allows_nothing_but_sending_and_a_reader_may_only_list(one_app):
    admin, reader = one_app.gateway.admin, one_app.gateway.create_token("read").secret
    listed = admin.ListApps(admin_pb2.ListAppsRequest(), metadata=bearer(reader), timeout=60)
    assert one_app.key in [each.key for each in listed.apps]
    for token, call, request, code in (
        (one_app.key, admin.ListApps, admin_pb2.ListAppsRequest(), "UNAUTHENTICATED"),
        (reader, admin.CreateApp, admin_pb2.CreateAppRequest(name="x"), "PERMISSION_DENIED"),
        (reader, admin.DeleteApp, admin_pb2.DeleteAppRequest(name="x"), "PERMISSION_DENIED"),
    ):
        with pytest.raises(grpc.RpcError) as refused:
            call(request, metadata=bearer(token), timeout=60)
        assert refused.value.code().name == code
