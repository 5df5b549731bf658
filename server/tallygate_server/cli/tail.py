"""`tallygate tail`."""

import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta

import click
import grpc
import msgspec

from tallygate.v1 import live_pb2
from tallygate.v1.live_pb2_grpc import LiveServiceStub
from tallygate_server.cli import output
from tallygate_server.cli.client import connect
from tallygate_server.cli.options import CLIENT, with_settings
from tallygate_server.formats.escaping import inert
from tallygate_server.formats.times import to_the_second
from tallygate_server.settings import Settings
from tallygate_server.transport import rpc

_POLL_SEC = 1
_MOST_PER_POLL = 1000
# A record is received before it is committed, so each poll reaches back into the last.
_OVERLAP = timedelta(seconds=5)
_PASSING_TROUBLE = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)
_KIND_NAMES = {number: name for name, number in output.RECORD_KINDS.items()}
_REFUSAL_DETAILS = ("route", "reason", "field", "client_version", "value")

# When it came, a kind of record or `rejected` or `dropped`, and a JSON object.
Line = tuple[datetime, str, str]


@click.command()
@with_settings(*CLIENT)
@click.argument("kinds", nargs=-1, type=click.Choice(list(output.RECORD_KINDS)))
@click.option("--app", metavar="NAME", default="", help="Only this app's events.")
@click.option(
    "-n",
    "--lines",
    type=click.IntRange(0, _MOST_PER_POLL),
    default=10,
    show_default=True,
    help="How many earlier lines to begin with.",
)
@click.option("--follow/--no-follow", default=True, help="Go on until Ctrl-C, which is usual.")
@click.option("--format", "style", type=click.Choice(["text", "jsonl"]), default="text")
def tail(
    settings: Settings, kinds: tuple[str, ...], app: str, lines: int, follow: bool, style: str
) -> None:
    """Show records and refusals as they come, as they are stored."""
    request = live_pb2.ListNewestRequest(
        kinds=[output.RECORD_KINDS[kind] for kind in kinds], app=app, limit=_MOST_PER_POLL
    )
    seen = _Seen()
    with connect(settings) as (channel, call):

        def ask() -> live_pb2.ListNewestResponse:
            return LiveServiceStub(channel).ListNewest(request, **call)

        answer = ask()
        _print(seen.news_in(answer)[::-1][:lines][::-1], style)
        try:
            while follow:
                request.since.FromDatetime(answer.now.ToDatetime(UTC) - _OVERLAP)
                answer = _next_answer(ask)
                if seen.leaves_a_gap(answer):
                    click.echo("Records come too fast, and some are not shown.", err=True)
                _print(seen.news_in(answer), style)
        except KeyboardInterrupt:
            pass


class _Seen:
    """What the last answer held, so that nothing is printed twice."""

    def __init__(self) -> None:
        self._records: set[tuple[int, str]] = set()
        self._counts: dict[tuple[str, ...], int] = {}

    def leaves_a_gap(self, answer: live_pb2.ListNewestResponse) -> bool:
        keys = ((record.kind, record.key) for record in answer.records)
        return answer.has_more and self._records.isdisjoint(keys)

    def news_in(self, answer: live_pb2.ListNewestResponse) -> list[Line]:
        """Oldest first."""
        news = [
            (record.received_at.ToDatetime(UTC), _KIND_NAMES[record.kind], record.json)
            for record in reversed(answer.records)
            if (record.kind, record.key) not in self._records
        ]
        self._records = {(record.kind, record.key) for record in answer.records}
        return sorted([*news, *self._new_refusals(answer)], key=lambda line: line[0])

    def _new_refusals(self, answer: live_pb2.ListNewestResponse) -> Iterator[Line]:
        for total in answer.refusals:
            details = {name: getattr(total, name) for name in _REFUSAL_DETAILS}
            key = (total.day, total.outcome, *details.values())
            if (added := total.count - self._counts.get(key, 0)) > 0:
                self._counts[key] = total.count
                shown = {name: text or None for name, text in details.items()} | {"count": added}
                at = total.last_at.ToDatetime(UTC)
                yield at, total.outcome, msgspec.json.encode(shown).decode()


def _next_answer(ask: Callable[[], live_pb2.ListNewestResponse]) -> live_pb2.ListNewestResponse:
    """Waits out a restart of the core, or an outage of its database."""
    has_warned = False
    while True:
        time.sleep(_POLL_SEC)
        try:
            return ask()
        except grpc.RpcError as error:
            if error.code() not in _PASSING_TROUBLE:
                raise
            if not has_warned:
                click.echo(f"Waiting: {rpc.refusal_from(error).message}", err=True)
            has_warned = True


def _print(lines: list[Line], style: str) -> None:
    for at, kind, record in lines:
        when = to_the_second(at)
        if style == "jsonl":
            output.write(inert(f'{{"at":"{when}","kind":"{kind}","record":{record}}}\n'))
        else:
            output.write(inert(f"{when}  {kind:<14}  {record}\n"))
