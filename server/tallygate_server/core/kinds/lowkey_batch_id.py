"""The id of a batch of Lowkey events, which has none of its own, so that a retry deduplicates.

It is part of a stored key: computing it differently would store old batches twice. The first
release digested the props that it kept, so its filter lives on here, unchanged and for that alone.
"""

import hashlib
import re
from collections.abc import Callable
from itertools import islice
from typing import Any

import msgspec

from tallygate_server.core.rules.fields import repaired
from tallygate_server.formats.jsontext import as_json
from tallygate_server.store.tables import Row

_DIGEST_BYTES = 12
_LONGEST_FILTERED = 64 * 1024  # filtering more at once would hold up other clients
_WEB_URL = re.compile(r"https?://[^\s\"'<>]*", re.IGNORECASE)
_URL_CREDENTIALS = re.compile(r"://[^/\s]*@")
_PATH = re.compile(
    r"""(?<![A-Za-z0-9_/<+)\]*-]) / [\w.~$@-]+ /
    | (?<![a-z0-9]) [a-z]:[\\/] (?!/) | (?<![a-z0-9]) [a-z]:\\ | \\\\ [\w.?$-]+ \\
    | (?<![\w:/]) // [\w.-]+ / \w | </ [\w.-]+ / [\w.] | file:/ | :///
    | (?<!\w) (?: ~[\w.-]{0,32} | \.\.? | \$\{?home\}? | %\w{1,32}% ) [\\/] [\w.]""",
    re.IGNORECASE | re.VERBOSE,
)
_sorted_json = msgspec.json.Encoder(order="sorted").encode


class BatchId:
    def __init__(self, envelope: Row) -> None:
        self._opening = [envelope["session_id"], envelope["sent_at"]]
        self._as_sent: list[Row | None] = []
        self._as_released: list[Row | None] = []
        self._is_stored_alike = True

    def add(self, event: Row, sent_props: object, sent_length: int) -> None:
        """`event` has t, name and the props to be stored."""
        released = _released_props(sent_props) if sent_length <= _LONGEST_FILTERED else None
        self._is_stored_alike &= released == event["props"]
        self._as_released.append(event | {"props": released})
        self._as_sent.append(event | {"props": sent_props})

    def add_unreadable(self) -> None:
        self._as_released.append(None)
        self._as_sent.append(None)

    def now_and_formerly(self, keyed_hash: Callable[[str], str]) -> tuple[str, str]:
        """They differ where the plain digest would let someone guess at a removed value."""
        content = as_json([*self._opening, self._as_released])
        plain = hashlib.blake2b(content.encode(), digest_size=_DIGEST_BYTES).hexdigest()
        if self._is_stored_alike:
            return plain, plain
        keyed = keyed_hash(_sorted_json([*self._opening, self._as_sent]).decode())
        return keyed[: 2 * _DIGEST_BYTES], plain


def _released_props(sent: object) -> str:
    if type(sent) is not dict:
        return "{}"
    flat = (
        (key, as_json(value) if isinstance(value, dict | list) else value)
        for key, value in _filtered(sent).items()
    )
    fitting = ((key, value) for key, value in flat if len(key) <= 40 and len(str(value)) <= 500)
    return as_json(dict(sorted(islice(fitting, 20))))


def _filtered(value: Any) -> Any:
    if type(value) is str:
        text = repaired(value)
        return None if _holds_path(text) else _URL_CREDENTIALS.sub("://", text)
    if type(value) is dict:
        return {
            repaired(key): kept
            for key, member in value.items()
            if key.strip().lower().replace("_", "") not in ("orgid", "accountid")
            and not _holds_path(key)
            and (kept := _filtered(member)) is not None
        }
    if type(value) is list:
        return [kept for item in value if (kept := _filtered(item)) is not None or item is None]
    return value if value is None or -(2**63) <= value < 2**63 else None


def _holds_path(text: str) -> bool:
    return ("/" in text or "\\" in text) and _PATH.search(_WEB_URL.sub(" ", text)) is not None
