"""What is on each page. docs/reports.md defines the figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tallygate_server.dashboard import totals
from tallygate_server.dashboard.panels import Breakdown, Funnel, Headline, Lines, Panel, Stack


@dataclass(frozen=True, kw_only=True)
class Page:
    path: str
    title: str
    summary: str
    panels: Sequence[Panel]
    # The clients whose records it shows, for when there are none.
    clients: Sequence[str] = ("axonflow", "lowkey", "analytics")
    filters: Sequence[str] = ()
    default_filters: Mapping[str, str] = field(default_factory=dict)
    # Named sets of filters, of which one is in force at a time.
    views: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def filters_by_view(self, filters: Mapping[str, str]) -> dict[str, dict[str, str]]:
        """What these filters become in each view."""
        switched = {name for view in self.views.values() for name in view}
        kept = {name: value for name, value in filters.items() if name not in switched}
        return {title: {**kept, **view} for title, view in self.views.items()}


_UPGRADES = "An installation that upgrades counts under both versions on that day."
_REACH = ("events", "installations")
_PING_FIGURES = ("pings", "instance_ids")
_INSTALL_FIGURES = ("attempts", "success_rate")
_ATTRIBUTION = ("module", "owner_module", "execution_kind", "phase", "app_version", "platform")
_DETAILS = ("route", "outcome", "reason", "field", "value")
_PING_BREAKDOWNS = {
    "runtime": "Runtimes",
    "environment": "Environments",
    "os": "Operating systems",
    "endpoint_type": "Endpoint types",
    "tier": "Licence tiers",
    "class": "Classes",
    "arch": "Architectures",
    "deployment_mode": "Deployment modes",
}
_LOOP_VIEWS: dict[str, dict[str, str]] = {
    "Everything": {},
    "User sessions": {
        "module": "session",
        "owner_module": "session",
        "execution_kind": "user_session",
    },
    "Always-On": {"module": "session", "owner_module": "always_on"},
}

_OVERVIEW = Page(
    path="/",
    title="Overview",
    summary="Who uses the product, how it installs, and where it breaks.",
    panels=[
        Headline([totals.ACTIVE, totals.PINGS, totals.ATTEMPTS, totals.SUCCESS, totals.ERRORS]),
        Stack(
            "Installations by app version",
            "active-users",
            "app_version",
            "installations",
            page="/usage",
            note=_UPGRADES,
        ),
        Funnel("Install funnel", "install-funnel", "step", "installs"),
        Breakdown("SDKs and components", "adoption", ["sdk"], ["pings"], page="/adoption"),
        Breakdown("Top errors", "errors", ["code"], ["events"], page="/errors"),
        Breakdown("Not stored as sent", "rejections", ["reason"], ["count"], page="/health"),
    ],
    default_filters={"stream": "heartbeat"},
)
_ADOPTION = Page(
    path="/adoption",
    title="Adoption",
    summary="Which SDKs, plugins and platforms are in use, from their pings.",
    panels=[
        Headline([totals.PINGS, totals.IDS]),
        Stack("Pings by SDK or component", "adoption", "sdk", "pings"),
        Breakdown("Versions", "adoption", ["sdk", "version"], _PING_FIGURES, "half"),
        Breakdown("SDKs and components", "adoption", ["sdk"], _PING_FIGURES),
        *(
            Breakdown(text, "adoption", [by], _PING_FIGURES)
            for by, text in _PING_BREAKDOWNS.items()
        ),
        Breakdown("Weeks", "adoption", ["week"], _PING_FIGURES, "half"),
        Breakdown("Synthetic pings, apart", "synthetic", ["week", "bridge"], ["pings"], "half"),
    ],
    clients=["axonflow"],
    filters=["stream", "sdk", "version", *_PING_BREAKDOWNS, "bridge"],
    default_filters={"stream": "heartbeat"},
    views={"Heartbeat": {}, "Sandbox": {"stream": "sandbox"}},
)
_INSTALLS = Page(
    path="/installs",
    title="Installs",
    summary="How many installs succeed, how long they take, and where they fail.",
    panels=[
        Headline([totals.ATTEMPTS, totals.SUCCESS, totals.FAILED, totals.MEDIAN, totals.P95]),
        Funnel("Install funnel", "install-funnel", "step", "installs"),
        Breakdown(
            "Failures",
            "install-failures",
            ["failure_step", "failure_class", "version"],
            ["installs"],
            "half",
        ),
        Stack("Attempts by version", "installs", "version", "attempts"),
        Breakdown(
            "Versions", "installs", ["version"], [*_INSTALL_FIGURES, "median_ms", "p95_ms"], "half"
        ),
        Breakdown("Methods", "installs", ["method"], _INSTALL_FIGURES),
        Breakdown("Operating systems", "installs", ["os"], _INSTALL_FIGURES),
        Breakdown("Architectures", "installs", ["arch"], _INSTALL_FIGURES),
        Breakdown("Countries", "installs", ["country"], _INSTALL_FIGURES, "half"),
        Breakdown("Events", "install-events", ["name"], ["events"], "half"),
    ],
    clients=["lowkey"],
    filters=["version", "method", "os", "arch", "country", "failure_step", "failure_class", "name"],
)
_USAGE = Page(
    path="/usage",
    title="Usage",
    summary="Who is active, and which modules they use.",
    panels=[
        Headline([totals.ACTIVE, totals.INSTANCES, totals.PAIRS, totals.EVENTS]),
        Lines(
            "Active installations",
            "active-users",
            {
                "installations": "Daily",
                "installations_7d": "Trailing 7 days",
                "installations_28d": "Trailing 28 days",
            },
        ),
        Funnel("Session funnel", "session-funnel", "loop_stage", "sessions"),
        Breakdown("Modules", "modules", ["module"], _REACH),
        Breakdown("Owner modules", "modules", ["owner_module"], _REACH),
        Breakdown("Execution kinds", "modules", ["execution_kind"], _REACH),
        Breakdown("Phases", "modules", ["phase"], _REACH),
        Breakdown("App versions", "active-users", ["app_version"], ["installations"]),
        Breakdown("Platforms", "active-users", ["platform"], ["installations"]),
    ],
    clients=["analytics"],
    filters=_ATTRIBUTION,
    views=_LOOP_VIEWS,
)
_ERRORS = Page(
    path="/errors",
    title="Errors",
    summary="What breaks, in which version, and for how many.",
    panels=[
        Headline([totals.ERRORS, totals.AFFECTED, totals.FAILURE_SHARE]),
        Stack("Errors by app version", "errors", "app_version", "events"),
        Breakdown("Categories", "errors", ["error_category"], _REACH, "half"),
        Breakdown(
            "Errors", "errors", ["code", "module", "error_category", "app_version"], _REACH, "full"
        ),
        Breakdown(
            "Loop stages",
            "loop-stages",
            ["loop_stage", "module"],
            ["events", "failure_share"],
            "full",
        ),
        Breakdown("Errors by module", "errors", ["module"], _REACH),
        Breakdown("Errors by platform", "errors", ["platform"], _REACH),
        Breakdown("Feature outcomes", "loop-stages", ["outcome"], ["events"]),
    ],
    clients=["analytics"],
    filters=[*_ATTRIBUTION, "error_category", "code", "loop_stage", "outcome"],
    views=_LOOP_VIEWS,
)
_HEALTH = Page(
    path="/health",
    title="Ingest health",
    summary="What came of everything that clients sent, and what to do about the rest.",
    panels=[
        Headline(totals.OUTCOMES),
        Breakdown("Not stored as sent", "rejections", _DETAILS, ["count"], "full", macro="advice"),
        Stack("Outcomes", "outcomes", "outcome", "count"),
        Breakdown("Routes", "outcomes", ["route", "outcome"], ["count"], "half"),
        Breakdown(
            "Client versions",
            "rejections",
            ["client_version", "route", "reason"],
            ["count"],
            "full",
        ),
    ],
    filters=[*_DETAILS, "client_version"],
)

PAGES = {page.path: page for page in (_OVERVIEW, _ADOPTION, _INSTALLS, _USAGE, _ERRORS, _HEALTH)}
