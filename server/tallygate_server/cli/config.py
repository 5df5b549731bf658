"""`tallygate config`."""

import json

import click

from tallygate.v1 import admin_pb2
from tallygate.v1.admin_pb2_grpc import AdminServiceStub
from tallygate_server.cli.client import connect
from tallygate_server.cli.options import CLIENT, with_settings
from tallygate_server.settings import Settings

_SECONDS = click.IntRange(-(2**31), 2**31 - 1)  # what the field holds; the core has the real range
_LOWKEY_TYPES = {
    "enabled": click.BOOL,
    "sample_rate": click.FLOAT,
    "flush_interval_sec": _SECONDS,
    "dropped_events": click.STRING,
    "latest_version": click.STRING,
    "ttl_sec": _SECONDS,
}
_PER_SDK = "latest_version."


@click.group()
def config() -> None:
    """Show and change what takes effect without a restart."""


@config.command()
@with_settings(*CLIENT)
def show(settings: Settings) -> None:
    """Print the config as JSON."""
    with connect(settings) as (channel, call):
        _print(AdminServiceStub(channel).GetConfig(admin_pb2.GetConfigRequest(), **call).config)


@config.command("set")
@with_settings(*CLIENT)
@click.argument("changes", nargs=-1, required=True, metavar="KEY=VALUE...")
def set_(settings: Settings, changes: tuple[str, ...]) -> None:
    """Change some keys, all or none.

    \b
    enabled=false                the installers' kill switch
    sample_rate=0.25             the share of machines that should send
    dropped_events=a,b           event names that should not be sent
    enforce=true                 apply those three in the core too
    flush_interval_sec, ttl_sec  passed on to installers
    latest_version=0.6.0         the newest installer
    latest_version.python=9.5.0  the newest AxonFlow SDK or plugin of a name
    """
    if len(changes) == 2 and "=" not in changes[0]:
        changes = ("=".join(changes),)
    request = admin_pb2.UpdateConfigRequest()
    for change in changes:
        key, equals, value = change.partition("=")
        if not equals:
            raise click.UsageError(f"a change is written KEY=VALUE, not {change!r}")
        try:
            request.update_mask.paths.append(_apply(request.config, key, value))
        except click.BadParameter as error:
            raise click.ClickException(f"{key}: {error.message}") from None
    with connect(settings) as (channel, call):
        current = AdminServiceStub(channel).UpdateConfig(request, **call).config
    _print(current)
    policy = current.lowkey
    if not current.enforce and (
        not policy.enabled or policy.sample_rate < 1 or policy.dropped_events
    ):
        click.echo("Note: whatever installers send is still stored until enforce=true.", err=True)


def _apply(new: admin_pb2.OperatorConfig, key: str, value: str) -> str:
    """Put the value in its place, and return that place's path."""
    if key.startswith(_PER_SDK):
        new.sdk_latest_versions[key.removeprefix(_PER_SDK)] = value
        return "sdk_latest_versions"
    key = key.replace("-", "_")
    if key in ("enabled", "enforce") and not value.strip():  # click would read it as false
        raise click.BadParameter("give true or false")
    if key == "enforce":
        new.enforce = click.BOOL.convert(value, None, None)
        return key
    if key not in _LOWKEY_TYPES:
        raise click.BadParameter(f"the keys are {', '.join(_LOWKEY_TYPES)}, enforce, {_PER_SDK}SDK")
    if key == "dropped_events":
        names = (name.strip(' "[]') for name in value.split(","))
        new.lowkey.dropped_events[:] = filter(None, names)
    else:
        setattr(new.lowkey, key, _LOWKEY_TYPES[key].convert(value, None, None))
    return f"lowkey.{key}"


def _print(current: admin_pb2.OperatorConfig) -> None:
    shown = {key: getattr(current.lowkey, key) for key in _LOWKEY_TYPES} | {
        "enforce": current.enforce
    }
    for sdk, version in sorted(current.sdk_latest_versions.items()):
        shown[_PER_SDK + sdk] = version
    click.echo(json.dumps(shown, indent=2, default=list))
