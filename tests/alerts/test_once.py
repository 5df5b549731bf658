"""Each condition is told once, and once when it clears, whatever fails in between."""

import asyncio
from datetime import timedelta

import pytest

from tallygate_server.core.alerts.condition import Condition
from tallygate_server.core.alerts.shelves import FileShelf


@pytest.fixture
def found():
    return {"it": "It is broken."}


@pytest.fixture
def trouble(found):
    async def find(now, firing):
        return dict(found)

    calm = timedelta(minutes=1)
    return Condition(name="trouble", find=find, cleared=str, every_sec=1, clear_after=calm)


@pytest.mark.parametrize("in_file", [False, True], ids=["shared", "in-data-dir"])
async def test_cores_that_race_and_restart_send_each_notice_once(
    world, receiver, trouble, found, tmp_path, in_file
):
    async def start_three_cores_and_check(**later):
        world.now += timedelta(**later)
        shelves = (FileShelf(tmp_path / "alerts.json") if in_file else None for _ in range(3))
        await asyncio.gather(*(world.tick(world.core(trouble, shelf=each)) for each in shelves))

    for _ in range(2):
        await start_three_cores_and_check(minutes=1)
        assert receiver.states("trouble") == ["firing"]
    found.clear()
    for _ in range(3):
        await start_three_cores_and_check(minutes=1)
    assert receiver.states("trouble") == ["firing", "cleared"]
    assert len({message["alert"]["id"] for message in receiver.taken}) == 1


async def test_a_failing_receiver_is_tried_ever_less_often_and_gets_all_in_order(
    world, receiver, trouble, found
):
    core, receiver.status = world.core(trouble), 500
    await world.tick(core)
    found.clear()
    for _ in range(32):
        await world.tick(core, seconds=5)
    assert receiver.tries == 6  # after 0, 5, 15, 35, 75 and 155 s
    receiver.status = 200
    for _ in range(3):
        await world.tick(core, minutes=10)
    assert receiver.states("trouble") == ["firing", "cleared"]


async def test_the_lease_of_a_core_that_died_runs_out(world, receiver, trouble):
    dead, living = world.core(trouble), world.core(trouble)
    await dead.check(dead.watches[0])
    assert await dead.shelf.change(lambda ledger: ledger.lease(world.now))
    await world.tick(living, seconds=20)
    assert receiver.taken == []
    await world.tick(living, seconds=20)
    assert receiver.states("trouble") == ["firing"]


async def test_what_keeps_coming_back_does_not_flap(world, receiver, trouble, found):
    core = world.core(trouble)
    for minute in range(60):
        found.clear()
        if minute % 4 == 0:
            found["it"] = "It is broken again."
        await world.tick(core, minutes=1)
    assert receiver.states("trouble") == ["firing", "cleared", "firing"]


async def test_a_client_cannot_flood_the_channel_with_subjects(world, receiver, trouble, found):
    found.update({f"version {number}": "It is refused." for number in range(99)})
    core = world.core(trouble)
    for _ in range(10):
        await world.tick(core, seconds=1)
    assert receiver.states("trouble") == ["firing"] * 6
    assert "held back, 95 so far" in receiver.taken[-1]["text"]


@pytest.mark.parametrize("fault", ["unwritable", "damaged"])
async def test_a_bad_ledger_file_stops_no_alert(world, receiver, trouble, tmp_path, fault):
    path = tmp_path / "alerts.json"
    path.mkdir() if fault == "unwritable" else path.write_bytes(b'{"alerts": [\xff')
    core = world.core(trouble, shelf=FileShelf(path))
    for _ in range(3):
        await world.tick(core, minutes=1)
    assert receiver.states("trouble") == ["firing"]
