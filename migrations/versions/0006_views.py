"""Add views that leave out test installs and fold spellings as the reports do"""

from alembic import op

revision = "0006"
down_revision = "0005"

# For each column of a view, its SQL and its comment.
Columns = dict[str, tuple[str, str]]

OS = {
    "macos": "darwin",
    "mac os x": "darwin",
    "osx": "darwin",
    "win32": "windows",
    "windows_nt": "windows",
}
ARCH = {"x64": "x86_64", "amd64": "x86_64", "aarch64": "arm64"}
METHOD = {"tf": "terraform"}
RUNTIME_NAMES = ("python ", "node ", "node v", "v", "bash ", "java ", "rustc ", "go ", "go")

OS_COMMENT = "The operating system, by its usual name: macos is darwin, and win32 is windows."
ARCH_COMMENT = "The architecture, by its usual name: amd64 is x86_64, and aarch64 is arm64."

# A run of the installer is left out whole if any of its records marks it as a test or a CI run.
RUNS = """(
  SELECT {shared}, sent_at AS happened_at, 'install.' || outcome AS step, install_method,
    duration_ms, failure_step, failure_class,
    CASE WHEN is_test OR install_method = 'github-actions' THEN 1 ELSE 0 END AS is_left_out
  FROM install_beacons
  UNION ALL
  SELECT {shared}, t, name, CAST(NULL AS text),
    CAST(NULL AS bigint), CAST(NULL AS text), CAST(NULL AS text),
    CASE WHEN is_test THEN 1 ELSE 0 END
  FROM install_events
) AS records
GROUP BY install_id, machine_id
HAVING max(is_left_out) = 0""".format(
    shared="install_id, machine_id, day, country,"
    " agent_version, agent_channel, agent_os, agent_arch, agent_os_version"
)


def is_sqlite() -> bool:
    return op.get_context().dialect.name == "sqlite"


def bytewise(text: str) -> str:
    """So that PostgreSQL lowers and orders only ASCII, like SQLite."""
    return text if is_sqlite() else f'{text} COLLATE "C"'


def folded(column: str, spellings: dict[str, str]) -> str:
    spelled = f"lower(trim({bytewise(column)}))"
    cases = " ".join(f"WHEN '{odd}' THEN '{usual}'" for odd, usual in spellings.items())
    return f"CASE {spelled} {cases} ELSE {spelled} END"


def without_runtime_name(column: str) -> str:
    cases = " ".join(
        f"WHEN lower(substr({bytewise(column)}, 1, {len(name)})) = '{name}'"
        f" AND substr({bytewise(column)}, {len(name) + 1}, 1) BETWEEN '0' AND '9'"
        f" THEN substr({column}, {len(name) + 1})"
        for name in RUNTIME_NAMES
    )
    return f"CASE {cases} ELSE {column} END"


def best_known(value: str) -> str:
    """The first beacon can leave before the method is chosen or the version is read."""
    return f"coalesce(max(nullif({value}, 'unknown')), 'unknown')"


def has_step(step: str) -> str:
    return f"max(CASE WHEN step = 'install.{step}' THEN 1 ELSE 0 END)"


def as_in(table: str, names: str, **renamed: str) -> Columns:
    columns = {name: name for name in names.split()} | renamed
    return {name: (f"{table}.{old}", f"As {table}.{old}.") for name, old in columns.items()}


def select(columns: Columns, source: str) -> str:
    listed = ",\n  ".join(f"{value} AS {name}" for name, (value, _) in columns.items())
    return f"SELECT\n  {listed}\nFROM {source}"


def create_view(view: str, comment: str, columns: Columns, source: str) -> None:
    op.execute(f"CREATE VIEW {view} AS {select(columns, source)}")
    if not is_sqlite():
        comments = {f"COLUMN {view}.{name}": text for name, (_, text) in columns.items()}
        for subject, text in {f"VIEW {view}": comment, **comments}.items():
            quoted = text.replace("'", "''")
            op.execute(f"COMMENT ON {subject} IS '{quoted}'")


def ping_columns() -> Columns:
    return {
        **as_in("pings", "day received_at stream", **{"class": "telemetry_type"}),
        "instance_id": (
            "CASE WHEN lower(instance_id) <> 'unknown' THEN instance_id END",
            "The sender's id. Null if it sent none, or the word unknown.",
        ),
        "sdk": ("coalesce(sdk, component)", "The SDK, the plugin or the platform's component."),
        **as_in("pings", "component", version="sdk_version"),
        "os": (folded("os", OS), OS_COMMENT),
        "arch": (folded("arch", ARCH), ARCH_COMMENT),
        "runtime": (
            without_runtime_name("runtime_version"),
            "The version of the language runtime, without its name.",
        ),
        **as_in(
            "pings",
            "deployment_mode endpoint_type platform_version edition platform_deployment_mode"
            " features",
            tier="license_tier",
            environment="environment_class",
        ),
    }


def run_columns() -> Columns:
    return {
        "install_id": ("install_id", "The id of the run, unique only together with machine_id."),
        "machine_id": ("machine_id", "The installer's hash of the machine."),
        "version": (best_known("agent_version"), "The installer's version."),
        "channel": (best_known("agent_channel"), "The installer's release channel."),
        "method": (best_known(folded("install_method", METHOD)), "The method: tf is terraform."),
        "os": (best_known(folded("agent_os", OS)), OS_COMMENT),
        "arch": (best_known(folded("agent_arch", ARCH)), ARCH_COMMENT),
        "os_version": (best_known("agent_os_version"), "The kernel release."),
        "country": ("max(country)", "Two letters of ISO 3166-1."),
    }


def upgrade() -> None:
    create_view(
        "report_pings",
        "AxonFlow heartbeats, as the report adoption reads them. Keep the streams apart.",
        ping_columns(),
        "pings",
    )
    create_view(
        "report_installs",
        "One row for each Lowkey install that is no test or CI run, as the report installs has it.",
        {
            "day": ("min(day)", "The UTC day of its earliest record."),
            "started_at": ("min(happened_at)", "The client's time in its earliest record."),
            **run_columns(),
            "completed": (has_step("completed"), "1 if it completed, and otherwise 0."),
            "failed": (has_step("failed"), "1 if it failed, and otherwise 0."),
            "duration_ms": (
                "max(CASE WHEN step = 'install.completed' THEN duration_ms END)",
                "How long it took, if it completed.",
            ),
            "failure_step": ("max(failure_step)", "Where it stopped, if it failed."),
            "failure_class": ("max(failure_class)", "How it failed."),
        },
        # A run that has only the runtime's events is no install.
        f"{RUNS} AND max(CASE WHEN substr(step, 1, 8) = 'install.' THEN 1 ELSE 0 END) = 1",
    )
    create_view(
        "report_install_events",
        "Lowkey's events without those of tests and CI runs, each with what is known of its run.",
        {
            **as_in("install_events", "day t name session_id props"),
            **{name: (f"runs.{name}", text) for name, (_, text) in run_columns().items()},
        },
        f"install_events JOIN ({select(run_columns(), RUNS)}) AS runs"
        " USING (install_id, machine_id)",
    )
    create_view(
        "report_app_events",
        "The events of apps, as the report events reads them.",
        {
            **as_in("app_events", "day occurred_at app name"),
            "installation_id": (
                "nullif(installation_id, '')",
                "The installation. Null if the event had none.",
            ),
            "os": (folded("os", OS), OS_COMMENT),
            "arch": (folded("arch", ARCH), ARCH_COMMENT),
            **as_in("app_events", "session_id app_version error library country props"),
        },
        "app_events",
    )


def downgrade() -> None:
    for view in ("app_events", "install_events", "installs", "pings"):
        op.execute(f"DROP VIEW IF EXISTS report_{view}")
