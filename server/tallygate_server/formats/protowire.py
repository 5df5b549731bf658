"""Measures a protobuf message before it is decoded.

Two bytes on the wire can become a hundred in memory, in one call that nothing can interrupt.
"""

from functools import cache

from google.protobuf.descriptor import Descriptor

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.formats.jsontext import MAX_NODES
from tallygate_server.refusal import Refusal

# A field takes two bytes at least, so a message up to this size is within the limit.
SAFE_BYTES = 2 * MAX_NODES

_VARINT, _WITH_LENGTH = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}


def limit_fields(wire: bytes, message: Descriptor) -> None:
    """Refuse a message of too many fields."""
    fields, pending = 0, [(0, len(wire), message)]
    try:
        while pending:
            at, end, kind = pending.pop()
            growing = _growing_fields(kind)
            while at < end:
                if (fields := fields + 1) > MAX_NODES:
                    raise Refusal(
                        pb.REASON_TOO_LARGE, f"the message holds over {MAX_NODES:,} fields"
                    )
                tag, at = _varint(wire, at)
                if (form := tag & 7) in (_VARINT, _WITH_LENGTH):
                    value, at = _varint(wire, at)
                    if form == _WITH_LENGTH:
                        if inner := growing.get(tag >> 3):
                            pending.append((at, min(at + value, end), inner))
                        at += value
                else:
                    at += _FIXED_BYTES.get(form, 0)
    except IndexError:
        raise Refusal(pb.REASON_UNDECODABLE_BODY, "the bytes are not a whole message") from None


def _varint(wire: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value |= (wire[at] & 127) << shift
        at += 1
        if wire[at - 1] < 128:
            break
    return value, at


@cache
def _growing_fields(message: Descriptor) -> dict[int, Descriptor]:
    """The fields with a repeated field somewhere inside. Any other decodes to a fixed size."""
    return {
        field.number: field.message_type
        for field in message.fields
        if field.message_type and _repeats(field.message_type, frozenset())
    }


def _repeats(message: Descriptor, around: frozenset[Descriptor]) -> bool:
    return message in around or any(
        field.is_repeated
        or (field.message_type is not None and _repeats(field.message_type, around | {message}))
        for field in message.fields
    )
