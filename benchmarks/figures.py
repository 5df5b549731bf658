"""Medians, percentiles, and Markdown tables that can go into the docs as they are."""

import math
import statistics
from collections.abc import Iterable, Sequence

REPEATS = 5


def spread(values: Sequence[float], digits: int = 0) -> str:
    figures = statistics.median(values), min(values), max(values)
    return "{} ({} to {})".format(*(f"{figure:,.{digits}f}" for figure in figures))


def percentile_ms(seconds: Sequence[float], rank: int) -> float:
    return 1000 * sorted(seconds)[math.ceil(len(seconds) * rank / 100) - 1]


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n## {title}\n")
    for cells in (columns, ["---"] * len(columns), *rows):
        print(f"| {' | '.join(cells)} |", flush=True)
