import os
import platform
import shutil
import sqlite3

import click
import psutil

from benchmarks import (
    apps,
    cores,
    disk,
    fairness,
    growth,
    headline,
    latency,
    memory,
    outage,
    reports,
    scrubbing,
    throughput,
)

_PARTS = {
    "headline": headline.run,
    "throughput": throughput.run,
    "apps": apps.run,
    "latency": latency.run,
    "growth": growth.run,
    "reports": reports.run,
    "cores": cores.run,
    "memory": memory.run,
    "fairness": fairness.run,
    "scrubbing": scrubbing.run,
    "disk": disk.run,
    "outage": outage.run,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
def main(parts: tuple[str, ...]) -> None:
    """Run the named parts, or else the headline, which takes under 10 minutes."""
    if not shutil.which("wrk"):
        raise click.ClickException("the load comes from wrk: install it (apt install wrk)")
    click.echo(
        f"{os.cpu_count()} cores, {platform.system()} {platform.machine()},"
        f" Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}"
    )
    for part in parts or ["headline"]:
        before = psutil.cpu_times()
        _PARTS[part]()
        after = psutil.cpu_times()
        stolen = getattr(after, "steal", 0) - getattr(before, "steal", 0)
        click.echo(
            f"\nOther guests took {stolen / (sum(after) - sum(before)):.0%} of the processor."
        )


main()
