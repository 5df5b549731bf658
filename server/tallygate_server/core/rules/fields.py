"""Rules for the kinds of field that every protocol has: ids and times."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.refusal import Refusal
from tallygate_server.store.columns import instant

LONGEST_TEXT = 128

_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001 (naive, so that it prints without an offset)
_EARLIEST_BELIEVED = "2020"
_COUNTRY = re.compile(r"(?!XX)[A-Z]{2}")  # Cloudflare sends XX when it does not know


class Receipt:
    """The moment that a call arrived."""

    def __init__(self, now: datetime) -> None:
        self.at = instant(now)
        self.day = self.at[:10]
        self._latest_believed = instant(now + timedelta(hours=24))

    @classmethod
    def now(cls) -> "Receipt":
        return cls(datetime.now(UTC))

    def day_of(self, client_time: str) -> str:
        """The day to report under: the client's, unless its clock is plainly wrong."""
        believed = _EARLIEST_BELIEVED <= client_time <= self._latest_believed
        return client_time[:10] if believed else self.day


def client_time(timestamp: Timestamp, field: str, *, present: bool) -> str:
    if not present:
        raise Refusal.missing(field)
    try:
        if 0 <= (nanos := timestamp.nanos) < 1_000_000_000:
            return f"{_whole_second(timestamp.seconds)}.{nanos // 1000:06}Z"
    except OverflowError:
        pass
    raise Refusal(pb.REASON_INVALID_TIME, f"{field} is no time of the years 1 to 9999", field)


@lru_cache(4096)  # most events come from the last few minutes
def _whole_second(seconds: int) -> str:
    return (_EPOCH + timedelta(0, seconds)).isoformat()


def undamaged(value: str, field: str) -> str:
    """Two different ids could look alike once repaired, so a damaged one is refused."""
    if "\0" in value or "\ufffd" in value:
        raise Refusal(pb.REASON_INVALID_ID, f"{field} holds a NUL or a broken character", field)
    return value


def identifier(value: str, field: str) -> str:
    if not value or value.isspace():
        raise Refusal.missing(field)
    if len(value) > LONGEST_TEXT:
        raise Refusal(pb.REASON_INVALID_ID, f"{field} is over {LONGEST_TEXT} characters", field)
    return undamaged(value, field)


def country(value: str) -> str | None:
    code = value.strip().upper()
    return code if _COUNTRY.fullmatch(code) else None


def repaired(text: str) -> str:
    """PostgreSQL cannot store a NUL."""
    return text.replace("\0", "\ufffd")


def within(message: Message, most_bytes: int) -> None:
    if message.ByteSize() > most_bytes:
        raise Refusal(pb.REASON_TOO_LARGE, f"the envelope is over {most_bytes:,} bytes")
