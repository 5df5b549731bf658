"""`/metrics`: this facade's figures, all workers together, and those of each of its cores."""

import os
from collections.abc import Iterable, Mapping

import prometheus_client
from aiohttp import web
from prometheus_client import Metric, multiprocess
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

from tallygate_server.dashboard.client import Client


async def metrics(request: web.Request) -> web.Response:
    cores = await Client(request).core_metrics()  # which also checks the token
    body = prometheus_client.generate_latest(_Merged(cores))
    return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4"})


class _Merged(Collector):
    def __init__(self, cores: Mapping[int, str]) -> None:
        self._cores = cores

    def collect(self) -> Iterable[Metric]:
        # Cores go by their place in --grpc, so that no address is in a label.
        sources = {"facade": _own_metrics()} | {
            f"core-{place}": text_string_to_metric_families(text)
            for place, text in self._cores.items()
        }
        merged: dict[str, Metric] = {}
        for process, families in sources.items():
            for family in families:
                if family.name.startswith(("tallygate_", "process_")):
                    empty = Metric(family.name, family.documentation, family.type)
                    merged.setdefault(family.name, empty).samples += [
                        sample._replace(labels={**sample.labels, "process": process})
                        for sample in family.samples
                    ]
        return merged.values()


def _own_metrics() -> Iterable[Metric]:
    if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
        return prometheus_client.REGISTRY.collect()
    registry = prometheus_client.CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return registry.collect()
