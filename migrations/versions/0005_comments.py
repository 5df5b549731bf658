"""Comment on the tables and columns of the first schema

A later revision comments on its own, with `comment=`. SQLite keeps no comments.
"""

from alembic import op

revision = "0005"
down_revision = "0004"

RECEIVED_AT = "When the gateway received it. Retention goes by this time."
DAY_BY_CLIENT = (
    "The UTC day that reports count it under: that of {}, or of received_at if the client's clock"
    " is implausible."
)
OS = "The operating system, as the client spelled it."
ARCH = "The processor architecture, as the client spelled it."

PING = {
    "request_id": "The ping's key, which an HTTP client is given as correlation_id.",
    "telemetry_type": "The class of the sender: sdk, plugin, platform, synthetic or unknown.",
    "stream": "heartbeat or sandbox. Synthetic pings have community_saas_operational.",
    "instance_id": "The sender's random id, or a bridge's name. SDKs make a new id for each ping.",
    "sdk": "The name of the SDK or plugin.",
    "component": "The name of the platform binary, if the sender is one.",
    "sdk_version": "The sender's own version.",
    "platform_version": "The version of the platform that the sender talks to.",
    "os": OS,
    "arch": ARCH,
    "runtime_version": "The language runtime, with or without its name.",
    "deployment_mode": "How the sender is deployed, such as self_hosted.",
    "endpoint_type": "Where the platform is, seen from the sender, such as localhost.",
    "license_tier": "The platform's licence tier, such as Community.",
    "environment_class": "What the sender runs in, such as kubernetes.",
    "edition": "The platform's edition.",
    "platform_deployment_mode": "The deployment mode that the platform reports for itself.",
    "features": "A JSON array of feature tags.",
    "received_at": RECEIVED_AT,
    "day": "The UTC day of received_at, which reports count it under.",
}
INSTALL_RUN = {
    "install_id": "The id of one run of the installer. It is unique only together with machine_id.",
    "machine_id": "The installer's hash of the machine, with its prefix.",
    "sent_at": "When the client sent it, by the client's clock.",
    "agent_version": "The installer's version.",
    "agent_channel": "The installer's release channel, such as stable.",
    "agent_os": OS,
    "agent_arch": ARCH,
    "agent_os_version": "The kernel release.",
    "is_test": "Whether the client called it a test. One such record keeps its run out of reports.",
    "country": "Two letters of ISO 3166-1, from a trusted proxy.",
    "received_at": RECEIVED_AT,
}

# For each table, its own comment and those of its columns.
COMMENTS = {
    "pings": ("AxonFlow heartbeats, one row for each ping. See also report_pings.", PING),
    "synthetic_pings": (
        "AxonFlow pings that a server sent on behalf of its users. Never add them to pings.",
        PING
        | {
            "occurred_at": "When the activity that it stands for happened.",
            "day": DAY_BY_CLIENT.format("occurred_at"),
        },
    ),
    "install_beacons": (
        "The start and end of Lowkey installs, tests included. See also report_installs.",
        INSTALL_RUN
        | {
            "outcome": "started, completed or failed.",
            "install_method": "How it was installed. github-actions marks a CI run.",
            "duration_ms": "Milliseconds since the install began.",
            "failure_step": "Where a failed install stopped.",
            "failure_class": "How it failed, such as exit_1.",
            "day": DAY_BY_CLIENT.format("sent_at"),
        },
    ),
    "install_events": (
        "Lowkey's events, those of tests included. See also report_install_events.",
        INSTALL_RUN
        | {
            "batch_id": "A digest of the batch, so that a batch sent twice is stored once.",
            "position": "The event's place in its batch.",
            "session_id": "The client's id of the session.",
            "t": "When it happened, by the client's clock.",
            "name": "What happened, such as install.pack_selected.",
            "props": "A JSON object of the event's properties, scrubbed.",
            "day": DAY_BY_CLIENT.format("t"),
        },
    ),
    "analytics_events": (
        "Events of the analytics.v2 contract, one row for each.",
        {
            "event_id": "The event's key. Of several copies, the first is kept.",
            "event_name": "feature_used or error_occurred.",
            "occurred_at": "When it happened, by the client's clock.",
            "installation_id": "The installation. Active users are counted by this id.",
            "instance_id": "One running copy. Identical containers share this id.",
            "session_id": "The client's hash of the session.",
            "deployment_mode": "How the product is deployed, such as docker.",
            "commit_hash": "The commit that the product was built from.",
            "app_version": "The product's version.",
            "platform": OS,
            "module": "The part of the product that was measured.",
            "loop_stage": "The stage of the agent's loop, such as tool_call.",
            "owner_module": "The module on whose behalf it ran.",
            "execution_kind": "The kind of run, such as user_session.",
            "phase": "The module's own name for the phase.",
            "outcome": "How a feature_used ended, such as success.",
            "error_category": "The class of the failure.",
            "code": "The error's code or class name.",
            "tool_name": "The tool that failed.",
            "provider": "The model's provider.",
            "model": "The model's name.",
            "provider_base_url": "The provider's address, without credentials or a query.",
            "properties": "A JSON object of the properties that have no column, scrubbed.",
            "received_at": RECEIVED_AT,
            "day": DAY_BY_CLIENT.format("occurred_at"),
        },
    ),
    "ingest_counts": (
        "Daily counts of what became of the items sent, for the reports outcomes and rejections.",
        {
            "day": "The UTC day of receipt.",
            "route": "The HTTP route. A gRPC call counts under the route of its protocol.",
            "outcome": "What became of the item or of one of its fields, such as stored.",
            "reason": "Why it was refused or changed. Empty if it was neither.",
            "field": "The field at fault, or empty.",
            "client_version": "The version of the client at fault, or empty.",
            "value": "A sample of a value that is off its allowlist, or empty.",
            "count": "How often it happened.",
        },
    ),
    "tokens": (
        "API tokens, sign-in codes and sessions. Only the gateway's role should read this.",
        {
            "secret_hash": "The SHA-256 of the secret, which is itself not stored.",
            "id": "The public id, which commands and logs show.",
            "kind": "api, code or session.",
            "name": "The name that it was given.",
            "scopes": "What it allows, separated by spaces.",
            "parent_id": "The token that a code or session came from, and is revoked with.",
            "created_at": "When it was made.",
            "expires_at": "When it stops working. Null means never.",
            "revoked_at": "When it was revoked, if it was.",
        },
    ),
    "analytics_days": (
        "Only release 0.1 uses this. It stays so that 0.1 can take events during an upgrade.",
        {
            "day": "A day that has analytics events.",
            "revision": "Rises with each change to that day's events.",
            "changed_at": "When it last rose.",
        },
    ),
    "operator_config": (
        "What all cores share, such as the config, the retention in force and the key that ids"
        " are hashed with. Only the gateway's role should read this.",
        {"name": "The entry's name, such as lowkey.enabled.", "value": "Its value, as JSON."},
    ),
}


def upgrade() -> None:
    if op.get_context().dialect.supports_comments:
        for table, (comment, columns) in COMMENTS.items():
            op.create_table_comment(table, comment)
            for column, text in columns.items():
                op.alter_column(table, column, comment=text)


def downgrade() -> None:
    if op.get_context().dialect.supports_comments:
        for table, (_, columns) in COMMENTS.items():
            op.drop_table_comment(table)
            for column in columns:
                op.alter_column(table, column, comment=None)
