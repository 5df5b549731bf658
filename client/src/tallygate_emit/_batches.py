"""Batches of events: what fits in one, and what an answer means for it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from tallygate_emit._http import Reply, as_json

# Each event's key in its queue, and its JSON.
Batch = list[tuple[str, str]]

MAX_QUEUED = 5000

_MOST_PROPERTY_BYTES = 16_000
# These blame the body. Any other refusal may be mended on the server's side.
_REFUSED_FOR_GOOD = (400, 413, 422)


def within_limit(properties: dict[str, Any], keep: Collection[str]) -> dict[str, Any]:
    """The gateway refuses an event whose properties are too large, so the largest of them go."""
    if (excess := len(as_json(properties)) - _MOST_PROPERTY_BYTES) > 0:
        sizes = {key: len(as_json({key: value})) - 1 for key, value in properties.items()}
        for key in sorted(sizes, key=sizes.__getitem__, reverse=True):
            if excess > 0 and key not in keep:
                excess -= sizes[key]
                del properties[key]
    return properties


def deliver(
    batch: Batch, post: Callable[[str], Reply], settle: Callable[[list[str]], None]
) -> Reply | None:
    """The reply that calls for another try, if there is one.

    `post` gets a JSON array, and `settle` the keys of events that were taken or refused for good.
    """
    reply = post(f"[{','.join(line for _, line in batch)}]")
    if reply.status in _REFUSED_FOR_GOOD:
        if half := len(batch) // 2:  # so that only the event at fault is given up
            return deliver(batch[:half], post, settle) or deliver(batch[half:], post, settle)
    elif not reply.ok:
        return reply
    settle([key for key, _ in batch])
    return None
