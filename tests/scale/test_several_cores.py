"""Several facades and several cores on one PostgreSQL."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.harness import bodies, databases
from tests.harness.gateway import ANY_PORTS, bearer, request
from tests.harness.processes import Process, eventually

ROUNDS, BATCH = 40, 60


@pytest.fixture
def cluster(postgresql, tmp_path):
    """Two cores, two facades that each know both, and the database's URL."""
    with databases.storage_settings(postgresql) as storage, ExitStack() as stack:

        def start(role, number, **own):
            settings = ANY_PORTS | {"data_dir": tmp_path / "data"} | own
            process = Process(tmp_path / f"{role}-{number}", role, **settings)
            stack.callback(process.stop)
            return process

        cores = [start("core", number, **storage) for number in (0, 1)]
        addresses = ",".join(core.places["gRPC"] for core in cores)
        facades = [start("facade", number, grpc=addresses) for number in (0, 1)]
        yield cores, facades, storage["database_url"]


def test_a_core_is_killed_among_overlapping_batches_in_opposite_orders(cluster):
    cores, facades, url = cluster
    days = [f"2026-01-{day:02}T12:00:00Z" for day in range(1, 8)]
    events = [bodies.event(occurredAt=days[n % 7]) for n in range((ROUNDS + 1) * BATCH)]
    together = threading.Barrier(4, timeout=60)

    def send(number):
        answers = []
        for turn in range(ROUNDS):
            batch = events[turn * BATCH : (turn + 2) * BATCH][:: -1 if number % 2 else 1]
            together.wait()
            if (number, turn) == (0, ROUNDS // 2):
                threading.Timer(0.005, cores[0].popen.kill).start()
            answers.append(request(facades[number // 2].places["HTTP"], "POST", "/collect", batch))
        return answers

    with ThreadPoolExecutor(4) as pool:
        answers = [answer for own in pool.map(send, range(4)) for answer in own]

    assert cores[0].popen.poll() == -9
    assert Counter(answer.status for answer in answers) == {200: 4 * ROUNDS}
    stored = databases.run_sql(url, "SELECT event_id FROM analytics_events")
    assert sorted(key for (key,) in stored) == sorted(event["eventId"] for event in events)
    # Fewer, if the core died between a commit and its answer; more would be a double count.
    assert sum(answer.json()["stored"] for answer in answers) <= len(events)


def test_a_facade_spreads_its_calls_over_its_cores(cluster, tmp_path):
    _, (facade, _), _ = cluster
    token = dict(bearer((tmp_path / "data/admin.token").read_text().strip()))

    def cores_that_stored():
        assert request(facade.places["HTTP"], "POST", "/v1/ping", bodies.ping()).status == 200
        metrics = request(facade.places["Dashboard"], "GET", "/metrics", headers=token).body
        return [line for line in metrics.splitlines() if b'outcome="stored"' in line]

    eventually(lambda: len(cores_that_stored()) == 2)


def test_workers_share_the_port_and_store_each_event_once(start_gateway):
    gateway = start_gateway(workers=2)
    events = [bodies.event() for _ in range(100)]
    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda event: gateway.post("/collect", [event]), events * 2))
    assert len(gateway.process.children("facade")) == 2
    assert sum(answer.json()["stored"] for answer in answers) == 100
    assert len(gateway.export("analytics")) == 100
