"""For tests that run in an event loop."""

import asyncio


async def settle():
    """Lets every task run until it waits for something other than a turn of the loop."""
    for _ in range(20):
        await asyncio.sleep(0)
