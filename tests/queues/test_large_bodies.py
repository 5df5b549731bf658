"""One client's large bodies neither keep another's waiting nor take its room."""

import asyncio

from tallygate_server.facade.requests.large_bodies import LargeBodies
from tallygate_server.refusal import Refusal

LARGEST = 10 * 1024 * 1024


async def test_a_flood_of_one_client_costs_another_one_turn():
    bodies, served = LargeBodies(), []

    async def send(client, wire_bytes):
        async with bodies.turn(client, wire_bytes):
            await asyncio.sleep(0)
            served.append(client)

    flood = (send(b"flooder", 1000) for _ in range(200))
    *flooded, other = await asyncio.gather(*flood, send(b"other", LARGEST), return_exceptions=True)

    assert other is None
    assert served.index(b"other") == 1
    assert {each.name for each in flooded if isinstance(each, Refusal)} == {"overloaded"}
    await send(b"flooder", LARGEST)  # its room is free again
