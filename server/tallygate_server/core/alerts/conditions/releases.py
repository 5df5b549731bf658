"""The condition that a release in use is worse than the one before it."""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from functools import partial
from typing import Any

from tallygate_server.core.alerts.condition import Condition, Findings, Firing, inert
from tallygate_server.store.database import Database
from tallygate_server.store.reports import REPORTS
from tallygate_server.store.reports.engine import stopping
from tallygate_server.store.reports.engine.query import Filter, Query
from tallygate_server.store.reports.engine.report import Report

_IN_USE_WITHIN = timedelta(days=6)  # and today
# Evidence wavers around the verdict's threshold, so an alert holds while the ratio is this high.
_RATIO_TO_HOLD = 1.25
_LONGEST_REPORT_SEC = 300


def condition(database: Database, app_names: Callable[[], Iterable[str]]) -> Condition:
    async def find(now: datetime, firing: Firing) -> Findings:
        findings = {}
        for product, report, filters in _products(app_names()):
            days = str((now - _IN_USE_WITHIN).date()), str(now.date())
            query = Query(*days, report.default_by, filters)
            run = partial(report.run, query=query)
            for group in reversed(await stopping.scan(database, run, _LONGEST_REPORT_SEC)):
                row = dict(zip(report.figure_names(query), group.figures, strict=True))
                subject, ratio = f"{inert(group.key[0] or '')} of {product}", row["risk_ratio"]
                if row["verdict"] == "worse":
                    findings[subject] = f"Release {subject} is worse than {_by_how_much(row)}"
                elif subject in firing and (ratio or 0) >= _RATIO_TO_HOLD:
                    findings[subject] = f"Release {subject} may still be worse."
        return findings

    return Condition(
        name="release_worse",
        find=find,
        cleared="Release {} is no longer worse, or no longer in use.".format,
        every_sec=15,
        clear_after=timedelta(seconds=30),
    )


def _products(app_names: Iterable[str]) -> Iterator[tuple[str, Report, tuple[Filter, ...]]]:
    yield "the analytics client", REPORTS["releases"], ()
    yield "the Lowkey installer", REPORTS["install-releases"], ()
    for of_apps in REPORTS["releases"].variants:
        for app in app_names:
            yield f"app {inert(app)}", of_apps, (Filter("app", (app,)),)


def _by_how_much(row: dict[str, Any]) -> str:
    ratio = row["risk_ratio"]
    how = "far more" if ratio is None else f"{ratio:.1f} times as"
    if "installs" in row:
        rest = f"an install is {how} likely to fail. See tallygate report install-releases."
    else:
        rest = f"a day of use is {how} likely to bring an error. See tallygate report releases."
    return f"{inert(row['compared_with'])}: {rest}"
