"""Concurrent clients on the public routes, which remember what was acknowledged."""

import http.client
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.harness import apps, bodies
from tests.harness.gateway import request
from tests.harness.processes import eventually

_ID_COLUMNS = {
    "pings": "instance_id",
    "installs": "install_id",
    "install-events": "install_id",
    "analytics": "event_id",
    "events": "event_id",
}
_CLIENTS = 8
_MOST_ROUNDS = 5000


def one_of_each():
    """For each public route its path, a body, and the id of the record that the body makes."""
    ping, beacon, batch, event = bodies.ping(), bodies.beacon(), bodies.batch(), bodies.event()
    return [
        ("/v1/ping", ping, ping["instance_id"]),
        ("/v1/install", beacon, beacon["install_id"]),
        ("/v1/ingest", batch, batch["install_id"]),
        ("/collect", [event], event["eventId"]),
    ]


def one_by_each_way_of(app):
    """As `one_of_each`, for an app's routes. They need `app.headers`."""
    native, captured, uid = apps.native_event(), apps.posthog_event(), bodies.new_id()
    return [
        ("/v1/events", {"events": [native]}, native["id"]),
        ("/batch/", {"api_key": app.key, "batch": [captured]}, captured["uuid"]),
        ("/v1/logs", apps.logs(apps.log_record({"log.record.uid": uid})), uid),
    ]


def stored_ids(gateway):
    return Counter(
        record[column] for kind, column in _ID_COLUMNS.items() for record in gateway.export(kind)
    )


def assert_stored_once(gateway, acknowledged):
    stored = stored_ids(gateway)
    assert acknowledged
    assert {each: stored[each] for each in acknowledged if stored[each] != 1} == {}
    assert max(stored.values()) == 1


class Load:
    """A context. `failures` holds each refusal's status, and None for a broken connection."""

    def __init__(self, url, app=None):
        self.acknowledged, self.failures = [], []
        self._url, self._app = url, app
        self._done = threading.Event()
        self._pool = ThreadPoolExecutor(_CLIENTS)

    def __enter__(self):
        self._clients = [self._pool.submit(self._send) for _ in range(_CLIENTS)]
        return self

    def __exit__(self, *_):
        self._done.set()
        self._pool.shutdown()
        for client in self._clients:
            client.result()

    def wait_for_more(self, count=100):
        wanted = len(self.acknowledged) + count
        eventually(lambda: len(self.acknowledged) >= wanted, 60)

    def _send(self):
        headers = self._app and self._app.headers
        for _ in range(_MOST_ROUNDS):
            of_app = one_by_each_way_of(self._app) if self._app else []
            for path, body, record_id in one_of_each() + of_app:
                if self._done.is_set():
                    return
                try:
                    status = request(self._url, "POST", path, body, headers).status
                except (OSError, http.client.HTTPException):
                    status = None
                if status in (200, 204):
                    self.acknowledged.append(record_id)
                else:
                    self.failures.append(status)
                    self._done.wait(0.05)
