"""Files that version 0.1.0 wrote on users' machines still count."""

import json
import os

from client.tests.support import DAY, PATIENT
from tallygate_emit import Heartbeat

STAMP = "52ed0451-47d6-4c09-92ab-baa51b4f6d09\n"
SEED = "973385da-3998-41d9-945b-db6c219c96ca"
QUEUE = (
    '{"schemaVersion":"analytics.v2","eventId":"857de9f5-085f-44a8-98cd-9063a957b1b7",'
    '"eventName":"feature_used","occurredAt":"2026-12-23T15:22:25.579Z",'
    '"installationId":"40705159d313f54718c74ccb","instanceId":"0a1f0573a48a1d9c843c1dc7",'
    '"deploymentMode":"unknown","commitHash":"unknown","appVersion":"1.4.0","platform":"linux",'
    '"properties":{"n":7,"module":"router","loopStage":"module_event"}}\n'
)


def test_a_stamp_keeps_its_week_and_its_id(home, recorder, clock):
    (stamp := home / ".cache/axonflow/python-telemetry-last-sent").parent.mkdir(parents=True)
    stamp.write_text(STAMP)
    os.utime(stamp, (clock.now, clock.now))
    heartbeat = Heartbeat("sdk", "python", "1", url=recorder.url, clock=clock, **PATIENT)
    for days, ids in [(6, []), (2, [STAMP.strip()])]:
        clock.now += days * DAY
        heartbeat.beat()
        assert heartbeat.flush()
        assert [ping["instance_id"] for ping in recorder.bodies("/v1/ping")] == ids


def test_a_queue_is_sent_and_its_installation_goes_on(home, recorder, start_analytics, start_app):
    (folder := home / ".cache/tallygate/apps/tool").mkdir(parents=True)
    (folder / "seed").write_text(SEED)
    (folder / "queue.jsonl").write_text(QUEUE)
    assert start_app("tool", state_dir=None).flush()  # which shares the folder, and not its files
    (analytics := start_analytics(state_dir=None)).feature_used("memory")
    assert analytics.flush()
    assert json.loads(QUEUE) in (events := recorder.events())
    assert [event["installationId"] for event in events] == ["40705159d313f54718c74ccb"] * 2
    assert recorder.app_events() == []
