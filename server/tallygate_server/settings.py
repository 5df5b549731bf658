"""Every setting, once. Each is a flag, a `TALLYGATE_*` variable and a key in a TOML file.

A flag beats a variable, and a variable beats the file. No error here repeats a secret.
"""

import ipaddress
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin
from urllib.parse import urlsplit

import msgspec
from msgspec import Meta, field


class SettingsError(Exception):
    """A setting cannot be used. The message names it."""


def _default_data_dir() -> str:
    base = os.environ.get("XDG_DATA_HOME") or "~/.local/share"
    return f"{base}/tallygate"


def _days(records: str, most: int) -> Meta:
    return Meta(ge=1, le=most, description=f"Days to keep {records}, {most:,} at most.")


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    http: Annotated[str, Meta(description="HOST:PORT for the contracts' routes.")] = (
        "127.0.0.1:8080"
    )
    grpc: Annotated[
        str, Meta(description="HOST:PORT of the core. A facade takes several, with commas.")
    ] = "127.0.0.1:50051"
    admin: Annotated[str, Meta(description="HOST:PORT for dashboard, read API and metrics.")] = (
        "127.0.0.1:8081"
    )
    workers: Annotated[int, Meta(ge=1, le=64, description="Facade processes.")] = 1
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], Meta(description="The least level logged.")
    ] = "info"

    data_dir: Annotated[
        str, Meta(min_length=1, description="Holds the SQLite file and the local tokens.")
    ] = field(default_factory=_default_data_dir)
    database_url: Annotated[str, Meta(description="Use this database, not the SQLite file.")] = ""
    migrate: Annotated[bool, Meta(description="Upgrade the schema at --database-url.")] = False
    spool_max_bytes: Annotated[
        int, Meta(ge=0, description="Room for records while the database is away; 0 for none.")
    ] = 1_000_000_000
    report_timeout_sec: Annotated[
        float, Meta(gt=0, le=86_400, description="A report that takes longer is stopped.")
    ] = 60.0
    alert_webhook: Annotated[str, Meta(description="Post alerts to this URL, a secret.")] = ""
    install_event_retention_days: Annotated[int, _days("install events", 90)] = 90
    beacon_retention_days: Annotated[int, _days("install beacons", 365)] = 365
    analytics_retention_days: Annotated[int, _days("analytics events", 3650)] = 90
    ping_retention_days: Annotated[int, _days("pings, synthetic ones too", 3650)] = 365
    event_retention_days: Annotated[int, _days("apps' events", 3650)] = 90
    history_retention_days: Annotated[
        int,
        Meta(ge=0, le=36_500, description="Days to keep the totals of purged days; 0 for good."),
    ] = 0

    vocabulary: Annotated[
        dict[str, dict[str, list[str]]],
        Meta(description='More allowed values, as JSON: {"lowkey": {"event_name": ["x.y"]}}.'),
    ] = {}
    max_event_names: Annotated[
        int, Meta(ge=1, le=100_000, description="Distinct event names that an app may use a day.")
    ] = 1000
    accept_untyped_pings: Annotated[
        bool, Meta(description="Infer the class of a ping without telemetry_type.")
    ] = True
    drop_keys: Annotated[
        list[str], Meta(description="More keys of open properties to drop, with commas.")
    ] = []
    exempt_keys: Annotated[
        list[str], Meta(description="Keys to spare from the key rules, but not the shape rules.")
    ] = []

    token: Annotated[str, Meta(description="The bearer token to show to the core.")] = ""
    require_ingest_token: Annotated[
        bool, Meta(description="Close the public ingest RPCs to callers without a token.")
    ] = False
    bridge_keys: Annotated[
        dict[str, Annotated[str, Meta(min_length=1)]],
        Meta(description='Bridges\' keys, as JSON: {"ACCESS_KEY_ID": "secret"}.'),
    ] = {}
    bridge_region: Annotated[
        str, Meta(min_length=1, description="The region that bridges sign for.")
    ] = "us-east-1"
    public_host: Annotated[
        str, Meta(description="The HOST[:PORT][/PREFIX] that clients use, if a proxy alters it.")
    ] = ""
    trusted_proxies: Annotated[
        list[str], Meta(description="Networks whose forwarded and country headers count.")
    ] = field(default_factory=lambda: ["127.0.0.0/8", "::1"])
    proxy_keep_alive_sec: Annotated[
        int, Meta(ge=1, le=86_400, description="Seconds to keep a trusted proxy's idle connection.")
    ] = 650
    rate_limit_per_sec: Annotated[
        float, Meta(gt=0, description="Requests a second for each client address.")
    ] = 100.0
    rate_limit_burst: Annotated[
        int, Meta(ge=1, description="Requests that a client address may send at once.")
    ] = 1000
    rate_limit_bytes_per_sec: Annotated[
        int, Meta(ge=1, description="Bytes a second that each client address may store.")
    ] = 2_000_000
    rate_limit_burst_bytes: Annotated[
        int, Meta(ge=1, description="Bytes that a client address may store at once.")
    ] = 64_000_000

    tls_cert: Annotated[str, Meta(description="PEM chain. Turns on TLS for every listener.")] = ""
    tls_key: Annotated[str, Meta(description="PEM key of --tls-cert.")] = ""
    tls_ca: Annotated[str, Meta(description="Reach the core by TLS, trusting this PEM file.")] = ""
    tls_server_name: Annotated[
        str, Meta(description="The name in the core's certificate, if not the host in --grpc.")
    ] = ""
    tls_client_ca: Annotated[
        str, Meta(description="Mutual TLS: the core admits clients that this PEM file vouches for.")
    ] = ""
    tls_client_cert: Annotated[str, Meta(description="PEM chain to show to the core.")] = ""
    tls_client_key: Annotated[str, Meta(description="PEM key of --tls-client-cert.")] = ""

    # No setting itself: the names of those that a flag, a variable or the file gave.
    given: tuple[str, ...] = ()

    def was_given(self, name: str) -> bool:
        return name in self.given or getattr(self, name) != FIELDS[name].default

    @property
    def data_path(self) -> Path:
        return Path(self.data_dir).expanduser().absolute()

    @property
    def cores(self) -> list[str]:
        return [address.strip() for address in self.grpc.split(",")]

    def token_path(self, holder: Literal["admin", "facade"]) -> Path:
        return self.data_path / f"{holder}.token"


FIELDS = {info.name: info for info in msgspec.structs.fields(Settings) if info.name != "given"}
_TYPES = {name: info.type for name, info in FIELDS.items()}
TLS_FILES = ("tls_cert", "tls_key", "tls_ca", "tls_client_ca", "tls_client_cert", "tls_client_key")
_TRUTHS = {"yes": True, "on": True, "no": False, "off": False}
_NEEDS = (
    ("tls_cert", "tls_key"),
    ("tls_key", "tls_cert"),
    ("tls_client_ca", "tls_cert"),
    ("tls_client_cert", "tls_client_key"),
    ("tls_client_key", "tls_client_cert"),
)


def load_settings(
    flags: Mapping[str, object] = {},
    config: str | None = None,
    environ: Mapping[str, str] = os.environ,
) -> Settings:
    """Merge the three sources and check the result. A flag of None was not given."""
    config = config or environ.get("TALLYGATE_CONFIG")
    values: dict[str, Any] = {}
    for name, value in (_read_toml(config) if config else {}).items():
        values[name] = _convert(name, value, f"{name} in {config}")
    for name in _TYPES:
        variable = f"TALLYGATE_{name.upper()}"
        if flags.get(name) is not None:
            values[name] = _convert(name, flags[name], f"--{name.replace('_', '-')}")
        elif environ.get(variable):
            values[name] = _convert(name, environ[variable], variable)
    settings = Settings(**values, given=tuple(values))
    _check(settings)
    return settings


def split_address(address: str) -> tuple[str, int]:
    """Split `host:port` or `[v6]:port`."""
    host, _, port = address.rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    if not host or (":" in host and not bracketed) or not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"{address!r} is not HOST:PORT")
    return host.strip("[]"), int(port)


def require_utf8(value: object, source: str) -> None:
    """Python keeps the undecodable bytes of an argument or a variable as lone surrogates."""
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise SettingsError(f"{source}: the text is not valid UTF-8")


def _read_toml(path: str) -> dict[str, Any]:
    try:
        raw = Path(path).expanduser().read_bytes()
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        document = tomllib.loads(raw.decode(encoding))
    except (OSError, RuntimeError) as error:  # the latter for an unknown ~user
        raise SettingsError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    except ValueError as error:
        raise SettingsError(f"{path} is not TOML: {error}") from None
    return {key.replace("-", "_"): value for key, value in document.items()}


def _convert(name: str, value: object, source: str) -> object:
    if name not in _TYPES:
        raise SettingsError(f"{source}: there is no such setting")
    require_utf8(value, source)
    bare = get_args(_TYPES[name])[0]
    shape = get_origin(bare) or bare
    try:
        if isinstance(value, str):
            if shape is dict or (shape is list and value.lstrip().startswith("[")):
                value = msgspec.json.decode(value)
            elif shape is list:
                value = value.replace(",", " ").split()
            elif shape is not str:
                word = value.strip().lower()
                value = _TRUTHS.get(word, word) if shape is bool else word
        return msgspec.convert(value, _TYPES[name], strict=False)
    except msgspec.MsgspecError as error:
        choices = f"; choose from {', '.join(get_args(bare))}" if shape is Literal else ""
        raise SettingsError(f"{source}: {error}{choices}") from None


def _is_web_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        return url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0
    except ValueError:
        return False


def _check(settings: Settings) -> None:
    for name, values, parse in (
        ("http", [settings.http], split_address),
        ("admin", [settings.admin], split_address),
        ("grpc", settings.cores, split_address),
        ("trusted_proxies", settings.trusted_proxies, ipaddress.ip_network),
    ):
        for value in values:
            try:
                parse(value)
            except ValueError as error:
                raise SettingsError(f"{name}: {error}") from None
    if not re.fullmatch(r"([\w.:\[\]-]+(/[\w.~%-]+)*)?", settings.public_host):
        raise SettingsError("public_host: it is not HOST[:PORT][/PREFIX]; leave out the scheme")
    if settings.alert_webhook and not _is_web_url(settings.alert_webhook):
        raise SettingsError("alert_webhook: it is not a URL like https://host/path")
    try:
        Path(settings.data_dir).expanduser()
    except RuntimeError:
        raise SettingsError(f"data_dir: {settings.data_dir} names no known home") from None
    for name, other in _NEEDS:
        if getattr(settings, name) and not getattr(settings, other):
            raise SettingsError(f"{name} needs {other} too")
    for name in TLS_FILES:
        if path := getattr(settings, name):
            try:
                if b"-----BEGIN" not in Path(path).read_bytes():
                    raise SettingsError(f"{name}: {path} is not a PEM file")
            except OSError as error:
                raise SettingsError(f"{name}: cannot read {path}: {error.strerror}") from None
    if not (settings.token.isascii() and settings.token.strip().isprintable()):
        raise SettingsError("token: it holds characters that no token has")
