"""The headline figures."""

from dataclasses import replace

from tallygate_server.dashboard.panels.headline import Metric

UPGRADES = "An installation that upgrades counts under both versions at that time."

ACTIVE = Metric(
    "installations",
    "Active installations",
    "active-users",
    "installations",
    "Distinct installations with any analytics event.",
)
INSTANCES = Metric(
    "instances",
    "Instances",
    "active-users",
    "instances",
    "Distinct instance ids with any analytics event.",
)
PAIRS = Metric(
    "pairs",
    "Instance pairs",
    "active-users",
    "pairs",
    "Distinct pairs of installation and instance.",
)
EVENTS = Metric("events", "Feature events", "modules", "events", "Every feature_used event.")
FAILURE_SHARE = Metric(
    "failure-share",
    "Failure share",
    "loop-stages",
    "failure_share",
    "The share of feature_used events with outcome failed.",
    better=-1,
)
ERRORS = Metric("errors", "Errors", "errors", "events", "Every error_occurred event.", better=-1)
AFFECTED = Metric(
    "affected",
    "Installations affected",
    "errors",
    "installations",
    "Distinct installations that sent an error_occurred event.",
    better=-1,
)
PINGS = Metric(
    "pings",
    "Pings",
    "adoption",
    "pings",
    "Pings of SDKs, plugins and platforms, with sandbox and synthetic ones apart.",
)
IDS = Metric(
    "ids",
    "Distinct instance ids",
    "adoption",
    "instance_ids",
    "Distinct instance ids among the pings.",
)
ATTEMPTS = Metric(
    "attempts",
    "Install attempts",
    "installs",
    "attempts",
    "Installs, on the day of their earliest record, without tests and CI runs.",
)
SUCCESS = Metric(
    "success",
    "Install success",
    "installs",
    "success_rate",
    "The share of attempts that completed.",
)
FAILED = Metric(
    "failed", "Failed", "installs", "failed", "Installs that reported a failure.", better=-1
)
MEDIAN = Metric(
    "median",
    "Median duration",
    "installs",
    "median_ms",
    "Half of the completed installs took no longer.",
    better=-1,
)
P95 = Metric(
    "p95",
    "p95 duration",
    "installs",
    "p95_ms",
    "95% of the completed installs took no longer.",
    better=-1,
)
APP_ACTIVE = replace(ACTIVE, meaning="Distinct installations with any event.")
APP_EVENTS = Metric("events", "Events", "events", "events", "Every event, errors included.")
APP_SENDERS = Metric(
    "installations",
    "Installations",
    "events",
    "installations",
    "Distinct installations that sent these events.",
)
APP_ERRORS = replace(ERRORS, meaning="Every event that is an error.")
APP_AFFECTED = replace(AFFECTED, meaning="Distinct installations that sent an error.")
OUTCOMES = [
    Metric(outcome, outcome.capitalize(), report, "count", meaning, better, {"outcome": outcome})
    for outcome, report, better, meaning in (
        ("stored", "outcomes", 1, "Items committed to the database. There is nothing to do."),
        (
            "duplicate",
            "outcomes",
            0,
            "Retries of items already stored. Some are normal; a surge"
            " means that answers do not reach the clients in time.",
        ),
        (
            "rejected",
            "outcomes",
            -1,
            "Items and requests that were refused. Clients barely retry,"
            " so treat these as lost, and see the advice below.",
        ),
        (
            "dropped",
            "outcomes",
            0,
            "Valid items that your policy discards: see `tallygate config show`.",
        ),
        ("bucketed", "rejections", -1, "Values off an allowlist. Extend it to keep them."),
        ("scrubbed", "rejections", 0, "Private values taken out of records that were stored."),
    )
]
