"""Open properties as they are stored."""

import msgspec

_encode = msgspec.json.Encoder().encode


def as_json(value: object) -> str:
    return _encode(value).decode()
