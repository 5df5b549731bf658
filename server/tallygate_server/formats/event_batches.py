"""Makes an EventBatch of a request's entries, whichever protocol they came in."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1.events_pb2 import EventBatch, EventBatchResult
from tallygate_server.refusal import Refusal

Entry = TypeVar("Entry")
# An Event's fields: one message made of many such is quicker than a message for each.
EventFields = dict[str, Any]

LIMIT_BYTES = 10 * 1024 * 1024
MOST_EVENTS = 5000
# For each emitter, the route that its outcomes are counted under.
ROUTES = {"native": "/v1/events", "posthog": "/batch", "otlp": "/v1/logs"}


@dataclass(slots=True)
class Translation:
    batch: EventBatch
    # The entries that make no event, by their index in the request.
    unreadable: dict[int, Refusal]

    def results(self, answer: EventBatchResult) -> Sequence[pb.Result]:
        """One for each entry of the request, given the core's answer to the batch."""
        if not self.unreadable:
            return answer.events
        judged = iter(answer.events)
        return [
            self.unreadable[index].result() if index in self.unreadable else next(judged)
            for index in range(len(answer.events) + len(self.unreadable))
        ]


def translate(
    entries: Iterable[Entry], read: Callable[[Entry], EventFields], **batch_fields: Any
) -> Translation:
    """An entry that `read` refuses costs no other."""
    events, unreadable = [], {}
    for index, entry in enumerate(entries):
        if index == MOST_EVENTS:
            raise too_many_events()
        try:
            events.append(read(entry))
        except Refusal as refusal:
            unreadable[index] = refusal.with_traceback(None)  # whose frames hold the whole body
    # A source that all events share is sent, and judged, only once.
    source = events[0].get("source") if events and "source" not in batch_fields else None
    if source and all(event.get("source") == source for event in events):
        batch_fields["source"] = source
        for event in events:
            del event["source"]
    return Translation(EventBatch(events=events, **batch_fields), unreadable)  # type: ignore[arg-type]


def too_many_events() -> Refusal:
    return Refusal(pb.REASON_TOO_LARGE, f"a request holds {MOST_EVENTS:,} events at most")


def fingerprint(as_it_arrived: bytes) -> bytes:
    return hashlib.blake2b(as_it_arrived, digest_size=16).digest()
