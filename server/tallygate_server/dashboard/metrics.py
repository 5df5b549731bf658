"""`/metrics`: the facades' figures added up, this process's own, and those of each core."""

import asyncio
import itertools
import socket
from collections.abc import Iterable, Mapping, Sequence

import prometheus_client
from aiohttp import web
from prometheus_client import Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample

from tallygate_server.dashboard.client import Client
from tallygate_server.transport import metric_lines, rpc

_OURS = ("tallygate_", "process_")
_MOST_CORES_A_NAME = 64


class Facades:
    """The last figures of a facade that has ended stay in the sums, so that no counter falls."""

    def __init__(self, lines: Sequence[socket.socket]) -> None:
        self._lines = lines
        self._latest: dict[str, str] = {}

    async def families(self) -> Iterable[Metric]:
        answered = dict(filter(None, await asyncio.gather(*map(metric_lines.ask, self._lines))))
        self._latest |= answered
        return _added_up(
            family
            for process_id, text in self._latest.items()
            for family in text_string_to_metric_families(text)
            if process_id in answered or family.type != "gauge"
        )


class CoresByName:
    """Each address in `grpc` may be a name for several cores, which its channel takes in turn."""

    def __init__(self, cores: rpc.Cores) -> None:
        """Nothing else may call on `cores`, or it would take some of the turns."""
        self._channels = cores.channels
        self._numbers: list[dict[str, int]] = [{} for _ in cores.channels]
        self._asking = asyncio.Lock()

    async def texts(self, client: Client) -> dict[str, str]:
        """By the label of each core that answers. If none does, the first one's refusal."""
        async with self._asking:
            places = range(len(self._channels))
            asked = (self._texts_at(place, client) for place in places)
            answers = await asyncio.gather(*asked, return_exceptions=True)
        found = [answer for answer in answers if not isinstance(answer, BaseException)]
        if not found and isinstance(answers[0], BaseException):
            raise answers[0]
        return {label: text for texts in found for label, text in texts.items()}

    async def _texts_at(self, place: int, client: Client) -> dict[str, str]:
        texts: dict[str, str] = {}
        for _ in range(_MOST_CORES_A_NAME):
            answer = await client.core_metrics(self._channels[place])
            if answer.process_id in texts:
                break
            texts[answer.process_id] = answer.text
        # A core keeps its number while it runs, and a new one takes the lowest that is free.
        numbers = self._numbers[place]
        taken = {numbers[core] for core in texts if core in numbers}
        for core in [core for core in texts if core not in numbers]:
            number = next(n for n in itertools.count() if n not in taken)
            taken.add(number)
            numbers = {other: n for other, n in numbers.items() if n != number} | {core: number}
        self._numbers[place] = numbers
        # Cores go by their place in --grpc, so that no address is in a label.
        return {
            f"core-{place}" + (f".{numbers[core]}" if numbers[core] else ""): text
            for core, text in texts.items()
        }


FACADES = web.AppKey("facades", Facades)
CORES_BY_NAME = web.AppKey("cores_by_name", CoresByName)


async def metrics(request: web.Request) -> web.Response:
    cores = await request.app[CORES_BY_NAME].texts(Client(request))  # which checks the token
    sources = {
        "facade": await request.app[FACADES].families(),
        "dashboard": prometheus_client.REGISTRY.collect(),
    } | {label: text_string_to_metric_families(text) for label, text in cores.items()}
    body = prometheus_client.generate_latest(_Labelled(sources))
    return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4"})


class _Labelled(Collector):
    def __init__(self, sources: Mapping[str, Iterable[Metric]]) -> None:
        self._sources = sources

    def collect(self) -> Iterable[Metric]:
        merged: dict[str, Metric] = {}
        for process, families in self._sources.items():
            for family in families:
                if family.name.startswith(_OURS):
                    merged.setdefault(family.name, _emptied(family)).samples += [
                        sample._replace(labels={**sample.labels, "process": process})
                        for sample in family.samples
                    ]
        return merged.values()


def _added_up(families: Iterable[Metric]) -> Iterable[Metric]:
    merged: dict[str, Metric] = {}
    sums: dict[tuple[object, ...], Sample] = {}
    for family in families:
        merged.setdefault(family.name, _emptied(family))
        combine = max if family.name == "process_start_time_seconds" else sum
        for sample in family.samples:
            key = (family.name, sample.name, *sorted(sample.labels.items()))
            so_far = sums[key].value if key in sums else 0
            sums[key] = sample._replace(value=combine((so_far, sample.value)))
    for (name, *_), sample in sums.items():
        merged[str(name)].samples.append(sample)
    return merged.values()


def _emptied(family: Metric) -> Metric:
    return Metric(family.name, family.documentation, family.type)
