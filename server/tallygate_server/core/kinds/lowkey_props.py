"""The props of a Lowkey event: scrubbed, flat, and within the contract's limits."""

from typing import Any

from tallygate_server.core.privacy import Changes, Privacy
from tallygate_server.core.privacy.changes import TOO_LONG, note_removal
from tallygate_server.formats import jsontext
from tallygate_server.formats.jsontext import as_json

_FIELD = "events.props"
_DEPTH = jsontext.MAX_DEPTH - 3  # in JSON they lie in an event, an array and the envelope
_MOST_PROPS = 20
_LONGEST_KEY = 40
_LONGEST_VALUE = 500
# Both leave room for what scrubbing takes out of props that then fit.
_LONGEST_SCANNED_PROP = 4 * 1024
_MOST_SCANNED = 16 * 1024


def read_props(text: str, privacy: Privacy, changes: Changes) -> tuple[object, str]:
    """The props as they were sent, and as they are stored."""
    sent = jsontext.parse(text.encode(), _FIELD, _DEPTH) if text else None
    if type(sent) is not dict:  # no event is lost over its props
        if sent is not None:
            note_removal(changes, _FIELD, [], "not_an_object")
        return None, "{}"
    scanned = _worth_scanning(sent, changes) if len(text) > _LONGEST_SCANNED_PROP else sent
    return sent, _stored(scanned, privacy, changes)


def _stored(sent: dict[str, Any], privacy: Privacy, changes: Changes) -> str:
    kept: dict[str, Any] = {}
    for key, value in privacy.properties(sent, _FIELD, changes, commands=True).items():
        flat = as_json(value) if isinstance(value, dict | list) else value
        if len(key) > _LONGEST_KEY or len(str(flat)) > _LONGEST_VALUE:
            note_removal(changes, _FIELD, [key], TOO_LONG)
        elif len(kept) == _MOST_PROPS:
            note_removal(changes, _FIELD, [key], "too_many")
        else:
            kept[key] = flat
    return as_json(dict(sorted(kept.items())))


def _worth_scanning(sent: dict[str, Any], changes: Changes) -> dict[str, Any]:
    chosen, room = {}, _MOST_SCANNED
    for key, value in sent.items():
        if (size := len(as_json([key, value]))) > _LONGEST_SCANNED_PROP:
            note_removal(changes, _FIELD, [key], TOO_LONG)
        elif (room := room - size) < 0:
            note_removal(changes, _FIELD, [key], "too_many")
        else:
            chosen[key] = value
    return chosen
