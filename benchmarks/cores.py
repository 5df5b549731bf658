"""Whether a second core doubles the commits a second, where each commit takes 50 ms."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing, suppress

import sqlalchemy as sa

from benchmarks import load, servers, workload
from benchmarks.figures import print_table
from tests.harness import databases
from tests.harness.gateway import Gateway

COMMIT_SEC = 0.05
_SECONDS = 15
_REQUESTS_A_SEC = 100  # for each core: enough that some always wait for the next commit
_EVENTS_A_REQUEST = 5


class _SlowCommits:
    """A relay to PostgreSQL that holds back each COMMIT, while the transaction keeps its locks."""

    def __init__(self, url: sa.URL, table: str) -> None:
        self._url = url
        self._insert = f"INSERT INTO {table} ".encode()
        self.commits = 0  # of transactions that inserted into the table

    async def relay(self, asked: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        answered, server = await asyncio.open_connection(self._url.host, self._url.port or 5432)
        has_inserted = False

        async def hold_back(data: bytes) -> None:
            nonlocal has_inserted
            has_inserted |= self._insert in data
            if data.endswith(b"COMMIT\0"):
                await asyncio.sleep(COMMIT_SEC)
                self.commits, has_inserted = self.commits + has_inserted, False

        await asyncio.gather(_carry(asked, server, hold_back), _carry(answered, client))


async def _carry(
    source: asyncio.StreamReader,
    sink: asyncio.StreamWriter,
    before: Callable[[bytes], Awaitable[None]] | None = None,
) -> None:
    with closing(sink), suppress(ConnectionError):
        while data := await source.read(1 << 20):
            if before:
                await before(data)
            sink.write(data)


async def _commits_a_sec(
    database_url: str, cores: int, table: str, route: str, templates: list[str], records: int
) -> float:
    url = sa.make_url(database_url)
    slow = _SlowCommits(url, table)
    async with await asyncio.start_server(slow.relay, "127.0.0.1", 0) as listener:
        relayed = url.set(host="127.0.0.1", port=listener.sockets[0].getsockname()[1])
        relayed = relayed.update_query_dict({"sslmode": "disable"})  # so that it can be read
        settings = {"database_url": relayed.render_as_string(hide_password=False), "migrate": True}
        stack = ExitStack()
        try:
            gateways = []
            for _ in range(cores):
                folder = stack.enter_context(servers.scratch())
                gateways.append(await asyncio.to_thread(Gateway, folder, **settings))
                stack.callback(gateways[-1].stop)
            clock = asyncio.get_running_loop().time
            before, began = slow.commits, clock()
            sent = await asyncio.gather(
                *(
                    asyncio.to_thread(
                        load.paced, g.url + route, templates, _REQUESTS_A_SEC, _SECONDS
                    )
                    for g in gateways
                )
            )
            rate = (slow.commits - before) / (clock() - began)
            servers.require_stored(database_url, table, records * sum(map(len, sent)))
            return rate
        finally:
            await asyncio.to_thread(stack.close)


def run() -> None:
    """On the server that TALLYGATE_TEST_DATABASE_URL names, such as Citus, or else on a new one."""
    cases = {
        "Pings": ("pings", "/v1/ping", workload.pings(), 1),
        "Analytics events": (
            *("analytics_events", "/collect"),
            *(workload.batches(_EVENTS_A_REQUEST), _EVENTS_A_REQUEST),
        ),
    }
    rows = []
    with databases.postgresql_url() as server:
        for name, case in cases.items():
            rates = []
            for cores in (1, 2):
                with databases.storage_settings(server) as storage:
                    rates.append(asyncio.run(_commits_a_sec(storage["database_url"], cores, *case)))
            one, two = rates
            rows.append((name, f"{one:.1f}", f"{two:.1f}", f"{two / one:.2f}x"))
        product = "Citus" if databases.has_citus(server) else "PostgreSQL"
    title = f"Commits a second on {product}, at {1000 * COMMIT_SEC:.0f} ms each"
    print_table(title, ("Records", "One core", "Two cores", "Gain"), rows)
