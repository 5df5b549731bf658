"""Reports on whether a release broke something."""

from dataclasses import dataclass, replace

from tallygate_server.store.reports import analytics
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

        def release_of(group: Group) -> tuple[object, ...]:
            """What a release candidate brought is new in the release too."""
            return version_order((group.key[place] or "").partition("-")[0])

        ever = from_the_start(without_versions(query))
        known = counting.count(reader, self.source, ever, self.figures[:1])
        newest_first = sorted((g for g in known if g.key[place]), key=release_of, reverse=True)
        earliest = {error_of(group): release_of(group) for group in newest_first}
        return [
            group
            for group in super().count(reader, query)
            if earliest.get(error_of(group)) == release_of(group)
        ]


def _by_version(source: Source) -> Source:
    version = source.dimensions.get("app_version") or source.dimensions["version"]
    return replace(source, dimensions={"version": version, **source.dimensions}, properties=None)


_ANALYTICS, _INSTALLS = _by_version(analytics.EVENTS), _by_version(INSTALLS)
_ANALYTICS_ERRORS = Filter("event_name", ("error_occurred",))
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

REPORTS = (
    _RELEASES,
    _NEW_ERRORS,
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
