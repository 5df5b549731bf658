"""A refusal tells its sender what to mend, in the sender's own terms."""

import json

from tests.harness import bodies
from tests.ingest.ways import call_batches


def test_an_off_list_refusal_names_the_allowed_values_and_the_operators_own(start_gateway):
    many = [f"made.up_{n}" for n in range(500)]
    added = {"axonflow": {"sdk": ["zig", "go"]}, "lowkey": {"event_name": many}}
    gateway = start_gateway(vocabulary=json.dumps(added))
    assert gateway.post("/v1/ping", bodies.ping(sdk="kotlin")).json()["error"]["message"] == (
        "sdk must be in the vocabulary axonflow.sdk (go, python, typescript, java, rust, zig)"
    )
    (answer,) = call_batches(gateway, bodies.batch(events=[{"t": bodies.now(), "name": "nope"}]))
    message = answer.events[0].rejection.message
    assert "(install.started, " in message
    assert "onboarding.completed, made.up_0, " in message
    assert message.endswith("[...])")
