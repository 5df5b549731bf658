"""The pages of the three contracts. docs/reports.md defines the figures."""

from tallygate_server.dashboard.pages import answers, totals
from tallygate_server.dashboard.pages.page import Page
from tallygate_server.dashboard.panels.headline import Headline
from tallygate_server.dashboard.panels.releases import warning_of
from tallygate_server.dashboard.panels.series import Lines, Stack, StackOfOne
from tallygate_server.dashboard.panels.tables import Breakdown, Funnel

_REACH = ("events", "installations")
_HEALTH = ("events", "failure_share")
_PING_FIGURES = ("pings", "instance_ids")
_INSTALL_FIGURES = ("attempts", "success_rate")
# An install's steps and choices come from its events, which retention deletes before its beacons.
_STEPS = "install-events"
_INSTALL_FUNNEL = Funnel("Install funnel", "install-funnel", "step", "installs", needs=_STEPS)
_PING_BREAKDOWNS = {
    "environment": "Environments",
    "os": "Operating systems",
    "endpoint_type": "Endpoint types",
    "tier": "Licence tiers",
    "class": "Classes",
    "arch": "Architectures",
    "deployment_mode": "Deployment modes",
    "features": "Features",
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
        warning_of(answers.ANALYTICS_RELEASES),
        warning_of(answers.INSTALLER_RELEASES),
        Headline(
            metrics=[totals.ACTIVE, totals.PINGS, totals.ATTEMPTS, totals.SUCCESS, totals.ERRORS]
        ),
        Stack(
            "Installations by app version",
            "active-users",
            "app_version",
            "installations",
            page="/usage",
            note=totals.UPGRADES,
        ),
        _INSTALL_FUNNEL,
        Breakdown("SDKs and components", "adoption", ["sdk"], ["pings"], page="/adoption"),
        Breakdown("Top errors", "errors", ["code"], ["events"], page="/errors"),
        Breakdown("Not stored as sent", "rejections", ["reason"], ["count"], page="/health"),
    ],
    sources=["pings", "synthetic", "installs", "install-events", "analytics"],
    omits_unsent=True,
    default_filters={"stream": "heartbeat"},
)
_ADOPTION = Page(
    path="/adoption",
    title="Adoption",
    summary="Which SDKs, plugins and platforms are in use, from their pings.",
    panels=[
        Headline(metrics=[totals.PINGS, totals.IDS]),
        Stack("Pings by SDK or component", "adoption", "sdk", "pings"),
        StackOfOne("Pings by version", "adoption", "version", "pings", within="sdk"),
        Breakdown("SDKs and components", "adoption", ["sdk"], _PING_FIGURES, width="half"),
        Breakdown("Versions", "adoption", ["sdk", "version"], _PING_FIGURES, width="half"),
        Breakdown("Runtimes", "adoption", ["sdk", "runtime"], ["pings"]),
        *(
            Breakdown(text, "adoption", [by], _PING_FIGURES)
            for by, text in _PING_BREAKDOWNS.items()
        ),
        Breakdown("Weeks", "adoption", ["week"], _PING_FIGURES, width="half"),
        Breakdown(
            "Synthetic pings, apart", "synthetic", ["week", "bridge"], ["pings"], width="half"
        ),
    ],
    sources=["pings", "synthetic"],
    default_filters={"stream": "heartbeat"},
    views={"Heartbeat": {}, "Sandbox": {"stream": "sandbox"}},
    options=["of"],
)
_INSTALLS = Page(
    path="/installs",
    title="Installs",
    summary="How many installs succeed, how long they take, and where they fail.",
    panels=[
        warning_of(answers.INSTALLER_RELEASES),
        Headline(
            metrics=[totals.ATTEMPTS, totals.SUCCESS, totals.FAILED, totals.MEDIAN, totals.P95]
        ),
        _INSTALL_FUNNEL,
        Breakdown(
            "Failures",
            "install-failures",
            ["failure_step", "failure_class", "version"],
            ["installs"],
            width="half",
        ),
        Stack("Attempts by version", "installs", "version", "attempts"),
        Breakdown(
            "Versions",
            "installs",
            ["version"],
            [*_INSTALL_FIGURES, "median_ms", "p95_ms"],
            width="half",
        ),
        Breakdown("Methods", "installs", ["method"], _INSTALL_FIGURES),
        Breakdown("Operating systems", "installs", ["os"], _INSTALL_FIGURES),
        Breakdown("Architectures", "installs", ["arch"], _INSTALL_FIGURES),
        Breakdown("Packs", "installs", ["pack"], _INSTALL_FIGURES, needs=_STEPS),
        Breakdown("Regions", "installs", ["region"], _INSTALL_FIGURES, needs=_STEPS),
        Breakdown("Deploy methods", "installs", ["deploy_method"], _INSTALL_FIGURES, needs=_STEPS),
        Breakdown("Countries", "installs", ["country"], _INSTALL_FIGURES, width="half"),
        Breakdown("Events", "install-events", ["name"], ["events"], width="half"),
    ],
    sources=["installs", "install-events"],
)
_USAGE = Page(
    path="/usage",
    title="Usage",
    summary="Who is active, and which modules they use.",
    panels=[
        Headline(metrics=[totals.ACTIVE, totals.INSTANCES, totals.PAIRS, totals.EVENTS]),
        Lines(
            "Active installations",
            "active-users",
            {
                "installations": "Daily",
                "installations_7d": "Trailing 7 days",
                "installations_28d": "Trailing 28 days",
            },
            grain="day",
        ),
        Funnel("Session funnel", "session-funnel", "loop_stage", "sessions"),
        Breakdown("Modules", "modules", ["module"], _REACH),
        Breakdown("Owner modules", "modules", ["owner_module"], _REACH),
        Breakdown("Execution kinds", "modules", ["execution_kind"], _REACH),
        Breakdown("Phases", "modules", ["phase"], _REACH),
        Breakdown("Models", "modules", ["model"], _REACH),
        Breakdown("Providers", "modules", ["provider"], _REACH),
        Breakdown("Deployment modes", "active-users", ["deployment_mode"], ["installations"]),
        Breakdown("App versions", "active-users", ["app_version"], ["installations"]),
        Breakdown("Platforms", "active-users", ["platform"], ["installations"]),
    ],
    sources=["analytics"],
    views=_LOOP_VIEWS,
)
_ERRORS = Page(
    path="/errors",
    title="Errors",
    summary="What breaks, in which version, and for how many.",
    panels=[
        warning_of(answers.ANALYTICS_RELEASES),
        Headline(metrics=[totals.ERRORS, totals.AFFECTED, totals.FAILURE_SHARE]),
        Stack("Errors by app version", "errors", "app_version", "events"),
        Breakdown("Categories", "errors", ["error_category"], _REACH, width="half"),
        Breakdown(
            "Errors",
            "errors",
            ["code", "module", "error_category", "app_version"],
            _REACH,
            width="full",
        ),
        Breakdown("Loop stages", "loop-stages", ["loop_stage", "module"], _HEALTH, width="half"),
        Breakdown("Phases", "loop-stages", ["phase", "owner_module"], _HEALTH, width="half"),
        Breakdown("Errors by module", "errors", ["module"], _REACH),
        Breakdown("Errors by platform", "errors", ["platform"], _REACH),
        Breakdown("Feature outcomes", "loop-stages", ["outcome"], ["events"]),
    ],
    sources=["analytics"],
    views=_LOOP_VIEWS,
)

PAGES = (_OVERVIEW, _ADOPTION, _INSTALLS, _USAGE, _ERRORS)
