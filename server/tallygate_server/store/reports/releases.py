"""Reports on whether a release broke something."""

from dataclasses import dataclass, replace
from typing import Any

from tallygate_server.store.reports import analytics, apps
from tallygate_server.store.reports.engine import counting
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import distinct, total
from tallygate_server.store.reports.engine.query import Filter, Group, Query
from tallygate_server.store.reports.engine.report import Report
from tallygate_server.store.reports.engine.sources import Source
from tallygate_server.store.reports.install_sources import INSTALLS
from tallygate_server.store.reports.release_health import (
    InstallReleases,
    Releases,
    from_the_start,
    without_versions,
)
from tallygate_server.store.reports.spellings import version_order


@dataclass(frozen=True, kw_only=True, eq=False)
class _NewErrors(Report):
    """The errors of each release that no earlier release has had. `always_by` names an error."""

    default_by: tuple[str, ...] = ()
    is_about_what_is_kept: bool = True
    notes: tuple[str, ...] = (
        "New means that no earlier release has it in the records still kept.",
    )

    @property
    def dimensions(self) -> tuple[str, ...]:
        return self.always_by

    def count(self, reader: Reader, query: Query) -> list[Group]:
        stored = "app_version" if "app_version" in self.source.dimensions else "version"
        renamed = {"version": stored}  # rollups know it by its stored name only
        query = replace(
            query,
            by=tuple(renamed.get(name, name) for name in query.by),
            filters=tuple(f._replace(field=renamed.get(f.field, f.field)) for f in query.filters),
            limit=0,
        )
        place = query.by.index(stored)

        def error_of(group: Group) -> tuple[str | None, ...]:
            return group.key[:place] + group.key[place + 1 :]

        def release_of(group: Group) -> tuple[Any, ...]:
            return _release(group.key[place])

        ever = from_the_start(without_versions(query))
        known = counting.count(reader, self.source, ever, self.figures[:1])
        newest_first = sorted((g for g in known if g.key[place]), key=release_of, reverse=True)
        earliest = {error_of(group): release_of(group) for group in newest_first}
        # In the oldest release every error would seem new.
        any_record = tuple(each for each in ever.filters if each not in self.only)
        by_version = replace(ever, by=(stored,), filters=any_record)
        versions = counting.count(reader, self.source, by_version, self.figures[:1])
        oldest = min((_release(group.key[0]) for group in versions if group.key[0]), default=None)
        return [
            group
            for group in super().count(reader, query)
            if earliest.get(error_of(group)) == release_of(group) != oldest
        ]


def _release(version: str | None) -> tuple[Any, ...]:
    """In version order. What a release candidate brought is new in its release too."""
    return version_order((version or "").partition("-")[0])


def _by_version(source: Source) -> Source:
    version = source.dimensions.get("app_version") or source.dimensions["version"]
    return replace(source, dimensions={"version": version, **source.dimensions}, properties=None)


_ANALYTICS, _APPS, _INSTALLS = map(_by_version, (analytics.EVENTS, apps.EVENTS, INSTALLS))
_ANALYTICS_ERRORS = Filter("event_name", ("error_occurred",))
_APP_ERRORS = Filter("error", unequal=(None,))
_REACH = (total("events"), distinct("installations", "installation_id"))
_METHOD = (
    "The verdict is that of a sequential log-rank test. risk_ratio is the release's risk over that"
    " of compared_with, and ratio_low to ratio_high is its 90% interval, however often you look."
)
_RELEASES = Releases(
    name="releases",
    summary="Each release, and whether it meets errors more often than the one before.",
    source=_ANALYTICS,
    errors=_ANALYTICS_ERRORS,
    figures=(),
    notes=(
        _METHOD,
        "error_share grows with a release's age, so the verdict compares equal days of use"
        " instead. An installation that upgraded counts under each of its releases.",
    ),
)
_NEW_ERRORS = _NewErrors(
    name="new-errors",
    summary="The errors that each release is the first to have.",
    source=_ANALYTICS,
    only=(_ANALYTICS_ERRORS,),
    figures=_REACH,
    always_by=("version", "module", "error_category", "code"),
)
_APP_RELEASES = replace(_RELEASES, source=_APPS, errors=_APP_ERRORS, needs=("app",))
_NEW_APP_ERRORS = replace(
    _NEW_ERRORS, source=_APPS, only=(_APP_ERRORS,), always_by=("version", "error"), needs=("app",)
)

REPORTS = (
    replace(_RELEASES, variants=(_APP_RELEASES,)),
    replace(_NEW_ERRORS, variants=(_NEW_APP_ERRORS,)),
    InstallReleases(
        name="install-releases",
        summary="Each installer release, and whether it fails more often than the one before.",
        source=_INSTALLS,
        figures=(),
        notes=(_METHOD,),
    ),
    _NewErrors(
        name="new-install-failures",
        summary="The failures that each installer release is the first to have.",
        source=_INSTALLS,
        only=(Filter("failure", ("failed",)),),
        figures=(total("installs"),),
        always_by=("version", "failure_step", "failure_class"),
    ),
)
